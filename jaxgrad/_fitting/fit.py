"""`fit`: parameters from data, with standard errors and a test of the model."""

import dataclasses
from typing import Any

import numpy as np
from scipy import special

from jaxgrad._analysis.traits import captures_tracers
from jaxgrad._common import checks
from jaxgrad._common.errors import Status, log, warn
from jaxgrad._common.settings import lenient
from jaxgrad._common.trees import Array, PyTree, in_float64, is_traced, nest
from jaxgrad._diagnostics.pipeline import warn_if_biased
from jaxgrad._fitting import findings
from jaxgrad._fitting.data import observations
from jaxgrad._fitting.result import Fit
from jaxgrad._fitting.routes import routes
from jaxgrad._fitting.search import Search
from jaxgrad._fitting.simulator import MomentSimulator
from jaxgrad._fitting.statistics import Observed, OfOutput, Statistics
from jaxgrad._forms.base import Bounds, Form, problem_of, within
from jaxgrad._running.machine import Machine
from jaxgrad._running.result import to_device
from jaxgrad._running.task import flat_theta
from jaxgrad.engine import host
from jaxgrad.methods.auto import Auto
from jaxgrad.methods.shared.base import Method, as_method

_LEAST_BUDGET = 2000
_MOST_STATISTICS = 2000
_DOUBT = 6.0  # A direction is reported as determined if its information is so many times its noise.
_MOST_SHARE = 0.1  # The simulation may add this share to a standard error.


@lenient
def fit(
    model: Form,
    theta0: PyTree,
    data: Any,
    *,
    key: Array,
    statistics: OfOutput = None,
    budget: int | None = None,
    bounds: Bounds = None,
    method: Method = Auto(),
    progress: bool = True,
) -> Fit:
    """Fit a model to data, by matching the means of some statistics of its output.

    This is the method of simulated moments, with weights from the model's own covariance. For a
    histogram, it is the binned maximum likelihood. Ctrl-C returns the fit so far. It does not work
    under `jit`.

    Args:
        model: A model of any form, whose output is one observation.
        theta0: A first guess, which should be within a factor of about 3.
        data: Independent observations of the output: its pytree with a leading axis, or a data
            frame with a column for each output. A single one, such as one time series, may come
            with no such axis. NaN is missing.
        statistics: `statistics(output)`, a pytree of numbers to match, which may have indicators.
            The default is the output itself, and for a single number a histogram.
        budget: The replications to spend in all. By default it runs until the simulation adds a
            tenth or less to each standard error.
        bounds: `(low, high)`, which no evaluation leaves. The model's own also hold.
        key, method, progress: As for `estimate`. The method estimates the statistics' Jacobian.

    Raises:
        ValueError: The data do not match the outputs, the model cannot produce them, or there are
            fewer statistics than parameters.

    >>> from jaxgrad import Model, dist
    >>> counts = Model(lambda rate: {"n": dist.Poisson(rate)}, lambda rate, x: x["n"])
    >>> found = fit(counts, 1.0, [2, 4, 3, 1, 5], key=jax.random.key(0))
    >>> print(f"{found.theta:.1f} +- {found.stderr:.1f}")
    3.0 +- 0.8
    """
    if budget is not None:
        budget = checks.whole_number("budget", budget, least=_LEAST_BUDGET, most=10**9)
    problem, key_data = within(problem_of(model, theta0), bounds), checks.key_data(key)
    if is_traced((theta0, key_data, data)) or captures_tracers(problem):
        raise TypeError(
            "fit decides in Python what to run next. Call it outside jit, vmap and grad."
        )
    start = in_float64(flat_theta(problem, theta0)[1])
    table = observations(data, problem.outputs)
    with host.progress_bar(budget, " runs", progress) as bar:
        plain = MomentSimulator(
            Statistics(problem, None, None), key_data, Machine(progress=progress), bar
        )
        search = _search(plain, statistics, table, start, as_method(method), budget)
        try:
            search.approach()
            status = Status.OK if search.score() else Status.MOVING
        except KeyboardInterrupt:
            log.warning(f"Interrupted after {search.steps} steps. The fit is not final.")
            return _result(search, table, Status.INTERRUPTED)
    assert search.last
    assert search.simulator.task
    findings.require_possible_values(
        table, search.last.moments.outputs, problem.outputs.names("output")
    )
    if not search.simulator.statistics.histogram:
        findings.require_possible_statistics(
            search.last, search.observed, search.simulator.statistics.names
        )
    warn_if_biased(search.simulator.task, elsewhere=True)
    result = _result(search, table, status)
    for remark in result._remarks:
        warn(remark, UserWarning)
    return result


def _search(
    plain: MomentSimulator,
    function: OfOutput,
    table: np.ndarray,
    start: np.ndarray,
    method: Method,
    budget: int | None,
) -> Search:
    """Choose the statistics, check that there are enough, and set up the search."""
    problem, numbers = plain.statistics.problem, plain.fresh(128)
    if (first := plain.moments(start, numbers)) is None:
        raise plain.failure(start, numbers)
    statistics = Statistics.chosen(problem, function, table, not (first.outputs % 1).any())
    if (size := statistics.layout.size) > _MOST_STATISTICS:
        raise ValueError(
            f"There are {size:,} statistics, above the limit of {_MOST_STATISTICS:,}. Summarise "
            "the output with statistics=."
        )
    if np.isinf(values := statistics.of_data(table)).any():
        raise ValueError("A statistic of the data is infinite. Guard each division and logarithm.")
    observed = Observed.of(values, np.arange(size))
    guided = Observed.of(values, np.append(np.arange(size), statistics.guides))
    count = len(observed.places) - bool(statistics.histogram)
    if count < len(start) and not (statistics.histogram and not count and len(start) == 1):
        what = "the data's histogram has only " if statistics.histogram else "the data give only "
        raise ValueError(
            f"There are fewer statistics than parameters: theta has {len(start)} numbers, but "
            f"{what}{count} to match. Add statistics=, such as squares or indicators of the "
            "output, give more data, or fix some parameters."
        )
    simulator = dataclasses.replace(plain, statistics=statistics)
    return Search(simulator, observed, guided, routes(statistics, method), start, budget)


def _result(search: Search, table: np.ndarray, status: Status) -> Fit:
    statistics, last, observed = search.simulator.statistics, search.last, search.observed
    problem, (low, high) = statistics.problem, statistics.problem.box
    layout, size = problem.parameters, problem.parameters.size
    are_low, are_high = search.theta <= search.low, search.theta >= search.high
    theta = np.select([are_low & np.isfinite(low), are_high], [low, high], search.theta)
    covariance, (chi_squared, freedom) = np.diag(np.full(size, np.inf)), (np.nan, 0)
    columns, remarks = np.full((3, statistics.layout.size), np.nan), {}
    columns[0, observed.places] = observed.mean
    if last:
        found = dataclasses.replace(last.linearisation, doubt=_DOUBT)
        is_lost = found.is_undetermined
        covariance = np.where(is_lost[:, None] | is_lost, np.nan, found.covariance())
        covariance[is_lost, is_lost] = np.inf
        variances = np.diag(last.moments.covariance)[observed.places] * np.diag(observed.overlap)
        columns[1] = last.moments.mean[: statistics.layout.size]
        columns[1, observed.places] += last.jacobian @ last.step
        columns[2, observed.places] = np.sqrt(variances)
        chi_squared = ((found.residual - found.jacobian @ last.step) ** 2).sum()
        if statistics.histogram and (observed.mean[variances == 0] % 1).any():
            chi_squared = np.inf  # The data fill a bin that the model never reaches.
        freedom = len(found.residual) - found.identified.shape[1] + int((are_low | are_high).sum())
        remarks = _remarks(search, status) if status != Status.INTERRUPTED else {}
    numbers = {
        "stderr": layout.unflatten(np.sqrt(np.diag(covariance))),
        "covariance": nest(covariance, layout, layout),
        "p_value": special.chdtrc(freedom, chi_squared) if freedom > 0 else np.nan,
        "chi_squared": chi_squared,
        **dict(
            zip(
                ("observed", "fitted", "observed_stderr"),
                map(statistics.layout.unflatten, columns),
                strict=True,
            )
        ),
    }
    return Fit(
        theta=problem.whole(to_device(layout.unflatten(theta))),
        **to_device(numbers),
        degrees_of_freedom=freedom,
        names=tuple(statistics.names),
        status=next(iter(remarks), status),
        method=search.simulator.task.label if search.simulator.task else "",
        observations=len(table),
        replications=search.simulator.spent,
        _remarks=tuple(remarks.values()),
    )


def _remarks(search: Search, status: Status) -> dict[Status, str]:
    """Put into words whatever is amiss with a finished fit, with the gravest first."""
    assert search.last
    found = dataclasses.replace(search.last.linearisation, doubt=_DOUBT)
    names, remarks = search.simulator.statistics.problem.parameters.names("theta"), {}
    if found.is_undetermined.any():
        remarks[Status.UNIDENTIFIED] = findings.what_is_undetermined(found, search.theta, names)
    if status == Status.MOVING:
        remarks[status] = (
            "The fit had not settled when it ended, so its estimate and errors cannot be trusted. "
            "Start again from this theta or a better guess, with bounds= and any larger budget."
        )
    if len(places := np.flatnonzero((search.theta <= search.low) | (search.theta >= search.high))):
        remarks[Status.ON_A_BOUND] = (
            f"The estimate of {', '.join(names[at] for at in places)} lies on a bound. The data "
            "would take it further, so the intervals and the test of fit are only rough."
        )
    of_means = 1 / np.diag(search.observed.overlap).min() / search.last.moments.runs
    noise = min(found.noise_share(search.scale), 0.9)
    if not remarks and (share := ((1 + of_means) / (1 - noise)) ** 0.5 - 1) > _MOST_SHARE:
        remarks[Status.IMPRECISE] = (
            f"The simulation adds up to {share:.0%} to the standard errors. A larger budget would "
            "narrow them."
        )
    return remarks
