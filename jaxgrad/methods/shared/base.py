"""The interface of an estimator, and the ways in which the verbs use one.

An estimator must write `_gradient`. It refuses or hands over a problem in `_resolve`, says which
jumps it accounts for in `_coverage`, and tells the rest about itself in `_profile`.
"""

import abc
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxgrad._analysis.dependence import dependence
from jaxgrad._analysis.sites import Classification, classify_sites
from jaxgrad._common.trees import Array, Record
from jaxgrad._model.events.problem import EventProblem
from jaxgrad._model.problem import Problem
from jaxgrad.engine.sampling import Independent
from jaxgrad.engine.streams import Streams
from jaxgrad.methods.shared import stencil
from jaxgrad.methods.shared.batch import simulate
from jaxgrad.methods.shared.setting import Setting

UNTAKEN_BRANCH = (
    "Often a branch of jnp.where that is not taken has no derivative, as a root or a log of a "
    "negative number. Make its argument safe with a second jnp.where, or try IPA(mode='forward')."
)


class Coverage(NamedTuple):
    """The discontinuities that a method accounts for. The bias check looks for any others."""

    problem: Problem
    method: "Method"
    held: tuple[str, ...] = ()  # inputs whose outcomes stay fixed as theta moves
    adds_jump_terms: bool = False  # for the jumps that are declared, or else found
    flaw: str = "jumps"  # what a discontinuity of `problem` is in the user's model
    missing_terms: tuple[str, ...] = ()  # those that it is known to leave out, in words
    is_searchable: bool = True  # not if paths jump too often for a search to tell anything

    @property
    def sites(self) -> Classification:
        """The model's sites, along the paths that the method differentiates."""
        return classify_sites(self.problem.deciding, self.held)

    @property
    def omitted(self) -> list[str]:
        """The discrete inputs whose probabilities move, though the method ignores that."""
        problem = self.problem.deciding
        free = (name for name in problem.discrete if name not in self.held)
        return [name for name in free if dependence(problem, self.held).reweighted(name)]


class Profile(NamedTuple):
    """What the verbs need to know of a method on a problem, for one order of derivative."""

    label: str
    note: str = ""  # to add to the label, on the Hessian or the variance
    failure_hint: str = UNTAKEN_BRANCH  # for a derivative that is not finite
    copies: int = 1  # roughly, of the paths that a replication follows side by side
    runs: int = 1  # of the model, for one sample of the gradient
    takes_steps: bool = False  # whether it evaluates the model beside theta
    is_truncated: bool = False  # whether it drops terms on purpose, and so is known to be biased
    uses_n: bool = False  # whether a sample depends on the sample size, through a default step
    is_pathwise: bool = False  # whether it is the derivative of the path and nothing more
    is_two_sided: bool = False  # whether a level's term is the same wherever the draw fell
    has_rare_terms: bool = False  # which a short pilot may never see
    uses_kernel: bool = False  # whether its bandwidth is that of a kernel, and not a margin
    is_default: bool = False  # so that a verb may put a better method in its place
    run_length_power: float = 2.0  # p, for n steady-state runs of length n ** p
    step_decay: float = 0.0  # an optimiser's k-th difference step is c / k ** this
    gain_decay: float = 1.0  # and its k-th gain is a / k ** this


class Method(Record, abc.ABC):
    """An estimator: a small immutable pytree that turns streams into samples of derivatives.

    A sample has the lanes on its last axis, the outputs before them, and a leading axis over the
    flat theta for each order of derivative.
    """

    def _for_events(self, order: int) -> "Method":
        """The form that it takes on an event model, or `NotApplicableError`."""
        return self

    def _variant(self, problem: Problem) -> Problem:
        """The reading of the model that suits it. The output has the same law in each."""
        return problem

    def _resolve(self, problem: Problem, order: int) -> "Method":
        """The method to run on this problem, or `NotApplicableError`."""
        return self

    def _profile(self, problem: Problem, order: int) -> Profile:
        if order < 2:
            return Profile(type(self).__name__)
        note = "; Hessian by central differences of it"
        return Profile(type(self).__name__, note, takes_steps=True, uses_n=True)

    def _prepare(
        self, problem: Problem, theta: Array, setting: Setting, scheme: Independent | None
    ) -> Setting:
        """Do what need be done only once, such as a pilot run on spare streams of `scheme`."""
        return setting

    @abc.abstractmethod
    def _gradient(
        self, problem: Problem, theta: Array, streams: Streams, setting: Setting
    ) -> tuple[Array, Array]:
        """Samples of the value and the gradient."""

    def _hessian(
        self, problem: Problem, theta: Array, streams: Streams, setting: Setting
    ) -> tuple[Array, Array, Array]:
        """Samples of the value and two derivatives.

        Central differences of the gradient under the same uniforms stay right through kinks and
        jumps, where differentiating a sample again would not. Two steps, combined by Richardson's
        rule, leave a bias of the fourth order, which even a small standard error covers.
        """

        def differences(step: Array) -> tuple[Array, ...]:
            (value, gradient), (_, hessian) = stencil.differences(
                lambda theta, streams: self._gradient(problem, theta, streams, setting),
                theta,
                streams,
                stencil.central(theta, step, setting),
            )
            return value, gradient, hessian

        step = stencil.default_step(theta, setting, 0.15, 1 / 5)
        value, gradient, (near, far) = jax.vmap(differences)(jnp.stack([step, 2 * step]))
        return value[0], gradient[0], symmetric((4 * near - far) / 3)

    def _coverage(self, problem: Problem) -> list[Coverage]:
        """Its assumptions about the paths. A difference method makes none."""
        return []

    def _side_paths(self, problem: Problem) -> float:
        """The work of its jump terms in one replication, as a multiple of a plain run's steps."""
        return 0

    def _side_fault(
        self, problem: Problem, theta: Array, streams: Streams, setting: Setting
    ) -> str | None:
        """The model's own complaint about a side path of these replications, if it has one."""
        return None

    def _on_one_long_run(self, problem: Problem, length: int) -> "Method":
        """The method as it must be for the batch means of a single run to converge."""
        return self


def resolve(method: Method, problem: Problem, order: int) -> Method:
    """The method to run when this one is asked for, or `NotApplicableError`."""
    return _form(method, problem, order)._resolve(problem, order)


def profile(method: Method, problem: Problem, order: int = 1) -> Profile:
    """The profile of any method, whether it has been resolved or not."""
    return _form(method, problem, order)._profile(problem, order)


def _form(method: Method, problem: Problem, order: int) -> Method:
    return method._for_events(order) if isinstance(problem, EventProblem) else method


def symmetric(hessian: Array) -> Array:
    return (hessian + hessian.swapaxes(0, 1)) / 2


def sample(
    problem: Problem, order: int, arguments: tuple[Method, Array, Setting], streams: Streams
) -> tuple[Array, ...]:
    """Samples of the value, and of each derivative up to `order`."""
    method, theta, setting = arguments
    if order == 0:
        return (simulate(problem, theta, streams),)
    derivatives = method._gradient if order == 1 else method._hessian
    if setting.inset is None:
        return derivatives(problem, theta, streams, setting)
    value, *higher = derivatives(problem, theta + setting.inset, streams, setting)
    exact = lax.cond(setting.inset.any(), lambda: simulate(problem, theta, streams), lambda: value)
    return exact, *higher


def as_method(method: Any) -> Method:
    if isinstance(method, type) and issubclass(method, Method):
        raise TypeError(f"method must be an instance: write {method.__name__}(), with brackets.")
    if not isinstance(method, Method):
        raise TypeError(f"method must be one of jaxgrad's, such as jg.IPA(), not {method!r}.")
    return method
