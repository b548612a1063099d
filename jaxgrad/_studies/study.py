"""`study`: how a method's error falls as its budget grows."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal

import jax
import numpy as np

from jaxgrad._common import checks
from jaxgrad._common.settings import lenient
from jaxgrad._common.table import Row, Tabular
from jaxgrad._common.trees import (
    Array,
    PyTree,
    Record,
    in_float64,
    nest,
)
from jaxgrad._forms.base import Form, problem_of
from jaxgrad._forms.chain import Chain
from jaxgrad._running.machine import Machine
from jaxgrad._running.task import Task, flat_theta
from jaxgrad._studies.compare import exact_gradient, named
from jaxgrad.engine.sampling import Independent
from jaxgrad.methods.shared.base import Method, as_method, profile


@dataclasses.dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Study(Record, Tabular):
    """The result of `study`. Each array has a row for each method and a column for each budget.

    Attributes:
        names: The methods.
        budgets: The budgets.
        bias: The mean error of the gradient; for several entries, its norm.
        variance: The variance of the estimate, summed over the entries.
        mse: The variance plus the squared bias, less the sampling noise in the latter.
    """

    names: tuple[str, ...]
    budgets: tuple[int, ...]
    bias: Array
    variance: Array
    mse: Array
    _static = ("names", "budgets")

    @property
    def rates(self) -> dict[str, float]:
        """Give each method's fitted `r`, where the root mean square error goes as `budget ** r`."""
        with np.errstate(all="ignore"):
            x, y = np.log(self.budgets), np.log(self.mse) / 2
            slopes = (y * (x - x.mean())).sum(1) / ((x - x.mean()) ** 2).sum()
        return dict(zip(self.names, slopes.tolist(), strict=True))

    def records(self) -> list[Row]:
        """List a row for each method and budget."""
        return [
            {"method": name, "budget": budget}
            | {field: float(getattr(self, field)[i, j]) for field in ("bias", "variance", "mse")}
            for i, name in enumerate(self.names)
            for j, budget in enumerate(self.budgets)
        ]

    def _caption(self) -> str:
        return "Error of the gradient against budget"

    def _notes(self) -> list[str]:
        return ["Fitted rates: " + ", ".join(f"{n} {rate:.2f}" for n, rate in self.rates.items())]


@lenient
def study(
    model: Form,
    theta: PyTree,
    *,
    key: Array,
    budgets: Sequence[int],
    methods: Mapping[str, Method | Callable[[int], Method]] | Sequence[Method],
    repeats: int = 20,
    truth: PyTree = None,
    power: float | Literal["best"] | None = None,
    progress: bool = True,
) -> Study:
    """Measure the bias, variance and mean square error of methods at several budgets.

    Args:
        budgets: Numbers of replications; with `power`, of a chain's steps.
        methods: A list, or a dict by name, whose values may be functions from budget to method.
        repeats: Each cell spends this many times its budget, to measure its error.
        truth: The true gradient. The default comes from the model's `exact`.
        power: To study the steady state: each budget is split into n runs of length `n ** power`,
            with no warm-up, and `truth` is the long-run gradient. "best" is each method's own.
        model, theta, key, progress: As for `estimate`.
    """
    sizes = tuple(checks.whole_number("Each budget", budget) for budget in budgets)
    if len(set(sizes)) < 2:
        raise ValueError(f"A rate needs two or more different budgets, not {budgets!r}.")
    repeats = checks.whole_number("repeats", repeats, least=2)
    problem = problem_of(model, theta)
    if power is not None and not isinstance(model, Chain):
        raise TypeError(
            "power splits a budget into runs of a Chain. For other models, leave it out."
        )
    if truth is None and (model.exact is None or power is not None):
        raise ValueError("study needs the true gradient. Pass truth=, or give the model exact=.")
    flat = flat_theta(problem, theta)[1]
    if truth is None:
        truth = nest(exact_gradient(model, problem, flat), problem.outputs, problem.parameters)
    target, chosen = in_float64(truth), named(methods)  # type: ignore[arg-type]

    def cell(choice: Any, budget: int, key: Array) -> tuple[float, float, float]:
        method = as_method(choice(budget) if callable(choice) else choice)
        n, runs = budget, method._variant(problem)
        if power is not None:
            p = profile(method, runs).run_length_power if power == "best" else power
            n = round(budget ** (1 / (p + 1)))
            runs = runs.resized(round(budget ** (p / (p + 1))), 0, "mean")
        scheme = Independent(checks.key_data(key))
        task = Task(runs, flat, scheme, method, 1, budget, Machine(progress=progress))
        task.require_untraced("study")
        total = checks.whole_number("repeats times a budget", n * repeats)
        pooled = task.result(task.tally(0, total), total, flat)
        if pooled.n < total:
            raise KeyboardInterrupt
        error = in_float64(pooled.grad) - target
        noise = float((in_float64(pooled.grad_stderr) ** 2).sum())
        bias = error.item() if error.size == 1 else float(np.linalg.norm(error))
        return bias, noise * repeats, noise * repeats + max(bias**2 - noise, 0)

    table = [
        [cell(choice, budget, jax.random.fold_in(key, j)) for j, budget in enumerate(sizes)]
        for choice in chosen.values()
    ]
    bias, variance, mse = np.moveaxis(np.array(table), -1, 0)
    return Study(names=tuple(chosen), budgets=sizes, bias=bias, variance=variance, mse=mse)
