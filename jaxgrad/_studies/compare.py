"""`compare`: every method that applies, side by side."""

import dataclasses
import math
from collections.abc import Mapping, Sequence

import jax
import numpy as np

from jaxgrad._common import checks
from jaxgrad._common.errors import NonFiniteError, NotApplicableError
from jaxgrad._common.settings import lenient
from jaxgrad._common.table import Row, Tabular
from jaxgrad._common.trees import (
    Array,
    ArrayLike,
    OwnTree,
    PyTree,
    Record,
    entries,
    nest,
)
from jaxgrad._diagnostics.pipeline import suspect
from jaxgrad._estimation.choice import efficient_task
from jaxgrad._forms.base import Form, problem_of
from jaxgrad._model.problem import Problem
from jaxgrad._running.machine import Machine
from jaxgrad._running.result import Estimate, to_device
from jaxgrad._running.task import Task, flat_theta
from jaxgrad.engine.sampling import Independent
from jaxgrad.methods.apa import APA
from jaxgrad.methods.auto import Auto
from jaxgrad.methods.dpa import DPA
from jaxgrad.methods.fd import FD
from jaxgrad.methods.fdc import FDC
from jaxgrad.methods.ipa import IPA
from jaxgrad.methods.lr import LR
from jaxgrad.methods.rpa import RPA
from jaxgrad.methods.shared.base import Method, as_method, resolve
from jaxgrad.methods.spa import SPA
from jaxgrad.methods.spsa import SPSA
from jaxgrad.methods.wd import WD


@dataclasses.dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Comparison(Record, Tabular):
    """The result of `compare`. `comparison[name]` is one method's `Estimate`.

    Attributes:
        names: The methods that ran.
        exact: The true gradient, or None if the model has no `exact`.
    """

    names: tuple[str, ...]
    exact: OwnTree
    _estimates: tuple[Estimate, ...]
    _seconds: tuple[ArrayLike, ...]
    _biased: tuple[tuple[str, str], ...]
    _skipped: tuple[tuple[str, str], ...]
    _static = ("names", "_biased", "_skipped")

    def __getitem__(self, name: str) -> Estimate:
        return dict(zip(self.names, self._estimates, strict=True))[name]

    @property
    def biased(self) -> dict[str, str]:
        """Give for each method that the bias check caught, what it found."""
        return dict(self._biased)

    @property
    def skipped(self) -> dict[str, str]:
        """Give for each method that did not run, why."""
        return dict(self._skipped)

    def records(self) -> list[Row]:
        """List a row for each method and gradient entry. `efficiency` is 1 / (variance x time)."""
        rows = []
        for name, est, seconds in zip(self.names, self._estimates, self._seconds, strict=True):
            truth = est.grad if self.exact is None else self.exact
            for entry in entries("grad", est.grad, est.grad_stderr, *est.interval(), truth):
                quantity, centre, stderr, low, high, exact = entry
                cost = stderr**2 * float(seconds)
                rows.append(
                    {
                        "method": name,
                        "quantity": quantity,
                        "estimate": centre,
                        "stderr": stderr,
                        "low": low,
                        "high": high,
                        "error": None if self.exact is None else centre - exact,
                        "seconds": float(seconds),
                        "variance_x_time": cost,
                        "efficiency": 1 / cost if cost else math.inf,
                        "note": "biased" if name in self.biased else None,
                    }
                )
        return rows

    def _shown(self) -> list[Row]:
        rows = self.records()
        order = list(dict.fromkeys(row["quantity"] for row in rows))
        hidden = {"stderr", "efficiency"} | ({"quantity"} if len(order) == 1 else set())
        rows.sort(key=lambda row: order.index(row["quantity"]))
        return [{name: cell for name, cell in row.items() if name not in hidden} for row in rows]

    def _caption(self) -> str:
        n = f"n = {self._estimates[0].n:,}, " if self._estimates else ""
        return (
            f"Gradient by each method ({n}95% intervals; lower variance x time is more efficient)"
        )

    def _notes(self) -> list[str]:
        return [f"{name}: {why}" for name, why in self._biased + self._skipped]


def _has_jumps_of_inputs(problem: Problem) -> bool:
    """Tell whether the jump methods all apply, and are more than `IPA`."""
    try:
        return not resolve(SPA(), problem, 1)._profile(problem, 1).is_pathwise
    except NotApplicableError:
        return False


def _every_method(problem: Problem) -> dict[str, Method]:
    jumps = {"DPA": DPA(), "SPA left": SPA("left"), "SPA right": SPA("right"), "APA": APA()}
    return {
        "Auto": Auto(),
        "IPA": IPA(),
        **(jumps if _has_jumps_of_inputs(problem) else {}),
        "LR": LR(),
        "WD": WD(),
        "RPA": RPA(),
        "FDC": FDC(),
        "FD": FD(),
        "SPSA": SPSA(),
    }


def named(methods: Mapping[str, Method] | Sequence[Method]) -> dict[str, Method]:
    """Name the methods. Those of a list are named for their class, and numbered if need be."""
    if isinstance(methods, Mapping):
        return dict(methods)
    titles = [type(as_method(method)).__name__ for method in methods]
    return {
        title if titles.count(title) == 1 else f"{title} {titles[: place + 1].count(title)}": method
        for place, (title, method) in enumerate(zip(titles, methods, strict=True))
    }


def exact_gradient(model: Form, problem: Problem, flat: Array) -> Array:
    """Compute the flat Jacobian of the model's `exact`, by differences if JAX cannot trace it."""
    exact, layout = model.exact, problem.parameters
    assert exact is not None

    def value(flat: Array) -> Array:
        return problem.outputs.flatten(exact(problem.whole(layout.unflatten(flat))))

    try:
        return problem.cache.get(exact, lambda: jax.jit(jax.jacfwd(value)))(flat)
    except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError):
        steps = np.finfo(flat.dtype).eps ** (1 / 3) * np.where(flat == 0, 1, np.abs(flat))
        shifts = np.diag(steps).astype(np.float64)
        return np.stack([value(flat + s) - value(flat - s) for s in shifts], axis=1) / (2 * steps)


@lenient
def compare(
    model: Form,
    theta: PyTree,
    *,
    key: Array,
    n: int,
    methods: Mapping[str, Method] | Sequence[Method] | None = None,
    check: bool = True,
    progress: bool = True,
) -> Comparison:
    """Run each method on the same replications, and tabulate accuracy and cost.

    A biased method is marked in the table, and one that refuses or fails is listed with its
    reason. The times leave out compiling and the check. Under `jit` they are NaN.

    Args:
        methods: A list, or a dict by name. The default is every method that applies.
        model, theta, key, n, check, progress: As for `estimate`.
    """
    n, problem = checks.whole_number("n", n), problem_of(model, theta)
    scheme, (live, flat) = Independent(checks.key_data(key)), flat_theta(problem, theta)
    ran: dict[str, tuple[Estimate, float]] = {}
    biased, skipped, machine = [], [], Machine(progress=progress)
    chosen = _every_method(problem) if methods is None else named(methods)
    for name, method in chosen.items():
        try:
            own = as_method(method)._variant(problem)
            task = efficient_task(own, flat, scheme, method, 1, n, machine)
            task.tally(0, 0, planned=n)  # This compiles it.
            task.seconds = 0.0
            tally = task.tally(0, n)
            ran[name] = task.result(tally, n, live), math.nan if task.traced else task.seconds
            if task.interrupted:
                break
            if check and (message := suspect(task, tally)):
                biased.append((name, message))
        except (NotApplicableError, NonFiniteError) as error:
            if isinstance(error, NonFiniteError):  # Raise it if the model itself is at fault.
                Task(problem, flat, scheme, method, 0, n, machine).tally(0, n)
            skipped.append((name, str(error)))
        except KeyboardInterrupt:
            if not ran:
                raise
            break
    skipped += [(name, "Interrupted.") for name in chosen if name not in {*ran, *dict(skipped)}]
    exact = model.exact and nest(
        exact_gradient(model, problem, flat), problem.outputs, problem.parameters
    )
    return Comparison(
        names=tuple(ran),
        exact=to_device(exact),
        _estimates=tuple(est for est, _ in ran.values()),
        _seconds=tuple(seconds for _, seconds in ran.values()),
        _biased=tuple(biased),
        _skipped=tuple(skipped),
    )
