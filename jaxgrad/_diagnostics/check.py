"""`check`: does a method give this model's derivative, and is there one?"""

import dataclasses
import math

import jax
import jax.numpy as jnp
import numpy as np

from jaxgrad._common import checks
from jaxgrad._common.errors import NotApplicableError
from jaxgrad._common.settings import lenient
from jaxgrad._common.table import Row, Tabular
from jaxgrad._common.trees import (
    Array,
    OwnTree,
    Packed,
    PyTree,
    Record,
    entries,
    nest,
)
from jaxgrad._diagnostics import static_check
from jaxgrad._diagnostics.audit import RADIUS, radius_for
from jaxgrad._diagnostics.pipeline import Biases, Examination, Finding
from jaxgrad._forms.base import Form
from jaxgrad._model.problem import Problem
from jaxgrad._running.machine import Job, Machine
from jaxgrad._running.result import t_interval, to_device
from jaxgrad._running.task import Task, flat_theta, problem_for
from jaxgrad.engine.sampling import Independent
from jaxgrad.engine.streams import Streams
from jaxgrad.methods.auto import Auto
from jaxgrad.methods.shared import stencil
from jaxgrad.methods.shared.base import Method, as_method, profile
from jaxgrad.methods.shared.batch import simulate


@dataclasses.dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Check(Record, Tabular):
    """The verdict of `check`. It is true if it is `ok`.

    Attributes:
        findings: What is wrong, and the remedy, in words.
        parameters: The names of the parameters concerned, such as `"theta['s']"`.
        bias, bias_stderr: The method's mean minus the true gradient, shaped like the gradient and
            averaged over about 5% of each parameter on either side. NaN where not measured.
        method: What was checked.
        sites: Each source line at which theta moves a decision, and how the method handles it.
    """

    findings: tuple[str, ...]
    parameters: tuple[str, ...]
    bias: OwnTree
    bias_stderr: OwnTree
    method: str
    sites: tuple[str, ...] = ()
    _static = ("findings", "parameters", "method", "sites")

    @property
    def ok(self) -> bool:
        """Tell whether nothing was found."""
        return not self.findings

    def __bool__(self) -> bool:
        return self.ok

    def interval(self, level: float = 0.95) -> tuple[PyTree, PyTree]:
        """Give `(low, high)` for the bias."""
        return t_interval(self.bias, self.bias_stderr, 10**6, level)

    def records(self) -> list[Row]:
        """List a row for each bias that was measured, with its 95% interval."""
        rows = entries("bias", self.bias, self.bias_stderr, *self.interval())
        columns = "quantity", "estimate", "stderr", "low", "high"
        return [dict(zip(columns, row, strict=True)) for row in rows if not math.isnan(row[1])]

    def _caption(self) -> str:
        return f"Check of {self.method}: {'ok' if self.ok else 'FAILED'}"

    def _notes(self) -> list[str]:
        return [*self.sites, *self.findings]


@lenient
def check(
    model: Form, theta: PyTree, *, key: Array, method: Method = Auto(), n: int = 16_384
) -> Check:
    """Look for jumps that `method` leaves out, measure its bias, and test both sides of theta.

    It follows `n` sample paths near theta, and tells a jump from a kink or a steep slope by
    bisection. It does not work under `jit`.

    >>> from jaxgrad import IPA, models
    >>> check(models.race(), 1.0, key=jax.random.key(0), method=IPA()).parameters
    ('theta',)
    """
    n, problem = checks.whole_number("n", n, least=64), problem_for(model, theta, method)
    scheme, flat = Independent(checks.key_data(key)), flat_theta(problem, theta)[1]
    names = problem.parameters.names("theta")
    findings: list[Finding] = []
    measured: Biases = {}
    sites: tuple[str, ...] = ()
    label = type(as_method(method)).__name__
    try:
        label = profile(method, problem).label
        task = Task(problem, flat, scheme, method, 1, n, Machine())
    except NotApplicableError as error:
        findings.append(Finding(str(error)))
    else:
        task.require_untraced("check")
        sites, tally = static_check.listing(problem, task.method), task.tally(0, min(n, 1024))
        findings += Examination(task, tally, thorough=n, measured=measured).findings()
        scale, count = radius_for(task, tally) / RADIUS, min(n, max(4096 // len(flat), 256))
        for p, gap in _corners(task, scale, count).items():
            message = (
                f"There is no derivative in {names[p]} here: the two sides differ, the right slope "
                f"minus the left being {gap:.3g}. Move theta off the tie."
            )
            findings.append(Finding(message, [p]))
    blamed = {p for finding in findings for p in finding.parameters}
    table = np.full((2, problem.outputs.size, len(flat)), np.nan)
    for p, bias in measured.items():
        table[:, :, p] = bias.mean, bias.stderr
    means, stderrs = to_device([nest(part, problem.outputs, problem.parameters) for part in table])
    return Check(
        findings=tuple(finding.message for finding in findings),
        parameters=tuple(names[p] for p in sorted(blamed)),
        bias=means,
        bias_stderr=stderrs,
        method=label,
        sites=sites,
    )


def _slope_gaps(problem: Problem, arguments: Packed, streams: Streams) -> tuple[Array, ...]:
    """Subtract the left difference quotient from the right, at a step and at an eighth of it."""
    theta, step = arguments

    def quotients(shift: Array) -> tuple[Array, Array]:
        return stencil.differences(
            lambda theta, streams: simulate(problem, theta, streams),
            theta,
            streams,
            stencil.Stencil(theta + shift),
        )

    values, slopes = jax.vmap(quotients)(jnp.stack([step, -step, step / 8, -step / 8]))
    return slopes[0] - slopes[1], slopes[2] - slopes[3], jnp.abs(values[0])


def _corners(task: Task, scale: np.ndarray, n: int) -> dict[int, float]:
    """Find the parameters in which the two sides' slopes differ however short the step."""
    theta, (low, high) = task.theta, task.problem.box
    eps = np.finfo(theta.dtype).eps
    step = (scale * eps ** (1 / 3)).astype(theta.dtype)
    roomy = (theta - step >= low) & (theta + step <= high)
    job = Job(task.problem, _slope_gaps, copies=4 * min(len(theta) + 1, 32))
    tally = task.machine.run(job, (theta, np.where(roomy, step, 0)), task.scheme, 0, n)
    wide, narrow, size = tally.moments
    # A side that is out of bounds gives NaN, which compares as false.
    with np.errstate(all="ignore"):
        real = np.abs(narrow.mean) > 5 * narrow.stderr + 64 * eps * size.mean / step[:, None]
        corner = real & (np.abs(narrow.mean) > 0.6 * np.abs(wide.mean))
    return {
        int(p): float(narrow.mean[p, corner[p].argmax()]) for p in np.flatnonzero(corner.any(1))
    }
