"""The result of a fit."""

import dataclasses

import numpy as np

from jaxgrad._common.errors import Status
from jaxgrad._common.static_leaves import without_static_leaves
from jaxgrad._common.table import Row, Tabular
from jaxgrad._common.trees import Array, OwnTree, PyTree, Record, entries
from jaxgrad._running.result import t_interval

_NORMAL = 10**9  # With so many degrees of freedom, Student's interval is the normal one.
_REJECTION = 0.01  # A p-value below this is remarked on.


@dataclasses.dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Fit(Record, Tabular):
    """Parameters that were fitted to data, with their errors and a test of the fit.

    Attributes:
        theta: The estimate.
        stderr: Its standard errors, from both the data and the simulation, shaped like theta. One
            is infinite if the data do not determine that parameter.
        covariance: Shaped like `jax.hessian` in theta.
        p_value: That of Hansen's J test. A small one says that no theta makes the model match the
            statistics. It is NaN if there are only as many of them as parameters.
        chi_squared, degrees_of_freedom: The test's statistic, and its degrees of freedom.
        observed: The mean of each statistic in the data, and NaN for one that is always missing.
        fitted: The model's mean of each at the estimate.
        observed_stderr: The standard error that each observed mean has, if the model is true.
        names: The statistics' names, in the order of their leaves.
        status: A `Status`. Any but `OK` comes with a warning, which the table repeats.
        method: What estimated the Jacobian, in words.
        observations, replications: The numbers of observations in the data, and of runs simulated.
    """

    theta: OwnTree
    stderr: OwnTree
    covariance: OwnTree
    p_value: Array
    chi_squared: Array
    observed: OwnTree
    fitted: OwnTree
    observed_stderr: OwnTree
    degrees_of_freedom: int
    names: tuple[str, ...]
    status: Status
    method: str
    observations: int
    replications: int
    _remarks: tuple[str, ...] = ()
    _static = (
        "degrees_of_freedom",
        "names",
        "status",
        "method",
        "observations",
        "replications",
        "_remarks",
    )

    def interval(self, level: float = 0.95) -> tuple[PyTree, PyTree]:
        """Give `(low, high)`, the normal interval for each parameter."""
        return t_interval(without_static_leaves(self.theta)[0], self.stderr, _NORMAL, level)

    def records(self) -> list[Row]:
        """List a row for each parameter: its name, estimate, standard error and 95% interval."""
        rows = entries("theta", without_static_leaves(self.theta)[0], self.stderr, *self.interval())
        columns = "quantity", "estimate", "stderr", "low", "high"
        return [dict(zip(columns, row, strict=True)) for row in rows]

    def statistics(self) -> list[Row]:
        """List a row for each statistic: as observed, with its standard error, and as fitted."""
        rows = entries("", self.observed, self.observed_stderr, self.fitted)
        return [
            {"statistic": name, "observed": observed, "stderr": stderr, "fitted": fitted}
            for name, (_, observed, stderr, fitted) in zip(self.names, rows, strict=True)
        ]

    def _caption(self) -> str:
        trouble = f", {self.status.name}" if self.status else ""
        data = f"{self.observations:,} observation" + "s" * (self.observations > 1)
        return f"Fit to {data} ({self.replications:,} replications, 95% intervals{trouble})"

    def _notes(self) -> list[str]:
        if np.isnan(self.p_value):
            return ["There is no test of fit.", *self._remarks]
        test = (
            f"Test of fit: chi-squared {float(self.chi_squared):.3g} on {self.degrees_of_freedom} "
            f"degrees of freedom, p = {float(self.p_value):.2g}."
        )
        if self.p_value < _REJECTION:
            test += " The model does not fit these data, so the intervals may be too narrow."
        return [test, *self._remarks]
