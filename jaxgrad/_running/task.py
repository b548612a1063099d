"""One estimation, from checked arguments to an `Estimate`. Every verb is built on it."""

import copy
import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxgrad._analysis.traits import captured_reals, captures_tracers
from jaxgrad._common import checks
from jaxgrad._common.errors import NotApplicableError, Status, log
from jaxgrad._common.tangents import with_derivatives
from jaxgrad._common.trees import (
    Array,
    Layout,
    PyTree,
    is_traced,
    real_dtype,
)
from jaxgrad._forms.base import Form, problem_of
from jaxgrad._model.problem import Problem
from jaxgrad._running import failures
from jaxgrad._running.machine import Job, Machine
from jaxgrad._running.result import Estimate, as_fields
from jaxgrad.engine.chunks import Tally
from jaxgrad.engine.compiling import announced
from jaxgrad.engine.sampling import Antithetic, Independent
from jaxgrad.engine.sobol import Sobol
from jaxgrad.methods.dpa import DPA
from jaxgrad.methods.shared.base import Method, as_method, prepared, profile, resolve, sample
from jaxgrad.methods.shared.setting import Setting

SAMPLINGS = ("random", "antithetic", "sobol")

Summary = tuple[list[Array], list[Array]]
"""The estimates of the value and of each derivative, and their standard errors."""


def sampling_scheme(sampling: str, key_data: Array, problem: Problem, n: int) -> Independent:
    """Make the scheme that the user's `sampling=` names, for n replications."""
    checks.one_of("sampling", sampling, SAMPLINGS)
    if sampling == "sobol":
        return Sobol.for_size(key_data, max(problem.size, 1), n)
    return (Antithetic if sampling == "antithetic" else Independent)(key_data)


def problem_for(model: Form, theta: PyTree, method: Method) -> Problem:
    """Give a model's problem at the shapes of theta, in the variant that suits a method."""
    return as_method(method)._variant(problem_of(model, theta))


def flat_theta(problem: Problem, theta: PyTree) -> tuple[Array, Array]:
    """Flatten theta, and also give it without its derivative: in NumPy, unless it is traced."""
    live = problem.flatten(theta)
    fixed = jax.lax.stop_gradient(live) if is_traced(live) else live
    fixed = fixed if is_traced(fixed) else np.asarray(fixed)
    checks.inside(fixed, *problem.box, problem.parameters)
    return live, fixed


def raise_objections(setting: Setting) -> Array | bool:
    """Raise the method's objections, or under a trace return whether it has any."""
    if is_traced(setting.objections):
        return jnp.stack(list(setting.objections.values())).any()
    for message, applies in setting.objections.items():
        if applies:
            raise NotApplicableError(message)
    return False


class Task:
    """A method, resolved and prepared for a problem at a flat theta.

    `effort` is the sample size that a default step should suit.
    """

    def __init__(
        self,
        problem: Problem,
        theta: Array,
        scheme: Independent,
        method: Method,
        order: int,
        effort: float,
        machine: Machine,
    ) -> None:
        self.problem, self.theta, self.scheme = problem, theta, scheme
        self.order, self.machine = order, machine
        self.traced = is_traced((theta, scheme, method)) or captures_tracers(problem)
        with announced(machine.progress):
            self.caveat = "" if self.traced else problem.rehearse(theta, scheme)
            self._prepare(as_method(method), effort)
        objections = self.setting.objections
        objects = not is_traced(objections) and any(objections.values())
        if objects and profile(method, problem).is_default:
            self._prepare(DPA(), effort)  # It chose scores, which cannot see a probability leave 0.
        self.objected = raise_objections(self.setting)
        self.seconds, self.interrupted = 0.0, False
        # This is its last tally, and the units that were planned for it.
        self.newest: tuple[Tally, int] | None = None

    def _prepare(self, asked: Method, effort: float) -> None:
        problem, self.asked = self.problem, asked
        self.method = resolve(asked, problem, self.order)
        self.profile = self.method._profile(problem, self.order)
        setting = Setting(np.asarray(effort, real_dtype()), *problem.box)
        self.setting = prepared(self.method, problem, self.order, self.theta, setting, self.scheme)

    def move_to(self, theta: Array) -> None:
        """Prepare the same method for another theta."""
        self.theta = theta
        self._prepare(self.asked, float(self.setting.n))

    def on_this_host(self) -> "Task":
        """Give a task whose runs no other process need join, with chunks of the same width."""
        if not self.machine.spans_hosts:
            return self
        planned = self.newest[1] if self.newest else 1024
        width = self.machine.width(self.job, self.scheme, planned, False) * self.scheme.copies
        local = copy.copy(self)
        local.machine = Machine(None, width, 1, self.machine.progress)
        return local

    def require_untraced(self, verb: str) -> None:
        if self.traced:
            raise TypeError(
                f"{verb} decides in Python what to run next, so it does not work under jit, vmap "
                "or grad. Call it outside them; estimate and expectation work inside."
            )

    @property
    def label(self) -> str:
        """Describe in words the method that runs."""
        return profile(self.asked, self.problem, self.order).label + self.profile.note

    @property
    def title(self) -> str:
        """Describe the method without what a pilot decides, on which all parts must agree."""
        return self.label

    @property
    def is_default(self) -> bool:
        """Tell whether the user left the choice of method to the library."""
        return profile(self.asked, self.problem).is_default

    @property
    def work(self) -> float:
        """Estimate the cost of one replication, as a multiple of a plain run."""
        side_paths = self.method._side_paths(self.problem)
        return self.profile.runs + self.problem.side_path_work * side_paths

    @property
    def job(self) -> Job:
        copies = self.profile.copies if self.order else 1
        return Job(
            self.problem, sample, (self.order,), self.order, copies, keeps_last=self.order > 0
        )

    @property
    def arguments(self) -> tuple[Method, Array, Setting]:
        return self.method, self.theta, self.setting

    def tally(self, start: int, stop: int, planned: int | None = None) -> Tally:
        """Run a range of units. Outside a trace, a replication that is not finite raises."""
        tally = self.run(self.job, self.arguments, start, stop, planned)
        self.newest = tally, planned or stop - start
        return tally

    def run(
        self, job: Job, arguments: PyTree, start: int, stop: int, planned: int | None = None
    ) -> Tally:
        began = time.perf_counter()
        self.interrupted = True  # It stays so unless the run returns whole.
        tally = self.machine.run(job, arguments, self.scheme, start, stop, planned)
        self.interrupted = not tally.is_traced and int(tally.count) < stop - start
        self.seconds += time.perf_counter() - began
        if not tally.is_traced and tally.failures:
            n = int(tally.count) * self.scheme.copies
            failed = int(tally.first_failure), int(tally.failures)
            raise failures.explain(self.problem, self.arguments, self.scheme, *failed, n)
        return tally

    def summary(self, tally: Tally) -> Summary:
        """Give a tally's means and standard errors. A derivative that the method refuses is NaN."""
        centres, stderrs = map(tally.unstack, self.scheme.summarise(tally.stacked))
        if is_traced(self.objected):
            centres[1:] = [jnp.where(self.objected, jnp.nan, centre) for centre in centres[1:]]
        return centres, stderrs

    def result(
        self,
        tally: Tally,
        planned: int,
        live_theta: Array,
        summary: Summary | None = None,
        outputs: Layout | None = None,
        **fields: Any,
    ) -> Estimate:
        """Make a differentiable `Estimate` from a tally of `planned` units, or of those that ran.

        A verb that reports a function of the means passes its own `summary`, and its `outputs`.
        """
        status: Array | Status
        centres, stderrs = summary or self.summary(tally)
        if tally.is_traced:
            units, status = planned, jnp.where(tally.failures > 0, Status.NON_FINITE, Status.OK)
            status = jnp.where(self.objected, Status.NOT_APPLICABLE, status)
        else:
            units = int(tally.count)
            self.interrupted = units < planned
            status = Status.INTERRUPTED if self.interrupted else Status.OK
            if self.interrupted:
                done, asked = units * self.scheme.copies, planned * self.scheme.copies
                log.warning(f"Interrupted: the estimate holds {done:,} of {asked:,} replications.")
        carriers = None if summary else tally.unstack(self.scheme.pooled(tally.stacked).carriers)[1]
        if tally.is_traced or is_traced(live_theta):
            centres = [jnp.asarray(c, real_dtype()) for c in centres]
            centres = with_derivatives(centres, live_theta, captured_reals(self.problem))
            carriers = jax.lax.stop_gradient(carriers)
            stderrs = [
                with_derivatives([jnp.asarray(s, real_dtype())], live_theta)[0] for s in stderrs
            ]
        outputs = outputs or self.problem.outputs
        defaults: dict[str, Any] = {
            "n": units * self.scheme.copies,
            "method": self.label,
            "status": status,
            "_dof": self.scheme.degrees_of_freedom(units),
        }
        return Estimate(
            **as_fields(centres, stderrs, carriers, outputs, self.problem.parameters),
            **defaults | fields,
        )
