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
    held: tuple[str, ...] = ()  # These inputs keep their outcomes as theta moves.
    # This tells whether the jumps that are declared, or else found, have terms.
    adds_jump_terms: bool = False
    flaw: str = "jumps"  # This says what a discontinuity of `problem` is in the user's model.
    missing_terms: tuple[str, ...] = ()  # The method is known to leave out these terms.
    is_searchable: bool = True  # A search tells nothing if the paths jump too often.

    @property
    def sites(self) -> Classification:
        """List the model's sites, along the paths that the method differentiates."""
        return classify_sites(self.problem.deciding, self.held)

    @property
    def omitted(self) -> list[str]:
        """List the discrete inputs whose probabilities move, though the method ignores that."""
        problem = self.problem.deciding
        free = (name for name in problem.discrete if name not in self.held)
        return [name for name in free if dependence(problem, self.held).reweighted(name)]


class Profile(NamedTuple):
    """A profile tells the verbs how a method behaves on a problem, for one order of derivative.

    Attributes:
        label: The method's name, for `Estimate.method`.
        note: A remark on its Hessian or its variance, which is added to the label.
        failure_hint: Advice for a user whose derivative is not finite.
        copies: Roughly how many paths a replication follows side by side, which sizes the chunks.
        runs: How many runs of the model one sample of the gradient takes.
        takes_steps: Whether it evaluates the model beside theta.
        stays_on_bounds: Whether it must run on a bound itself, and not just inside, to notice that
            a rate or a probability is exactly 0 there.
        is_truncated: Whether it drops terms on purpose, and so is known to be biased.
        uses_n: Whether a sample depends on the sample size, through a default difference step.
        is_pathwise: Whether it is the derivative of the path and nothing more.
        is_two_sided: Whether a level's term is the same wherever the draw fell.
        has_rare_terms: Whether a short pilot may never meet some of its terms.
        uses_kernel: Whether its bandwidth is that of a smoothing kernel, and not a level's margin.
        is_default: Whether a verb may put a better method in its place.
        run_length_power: The power p, for n steady-state runs of length `n ** p`.
        step_decay: The power d, for an optimiser's k-th difference step `c / k ** d`.
        gain_decay: The power g, for an optimiser's k-th gain `a / k ** g`.
    """

    label: str
    note: str = ""
    failure_hint: str = UNTAKEN_BRANCH
    copies: int = 1
    runs: int = 1
    takes_steps: bool = False
    stays_on_bounds: bool = False
    is_truncated: bool = False
    uses_n: bool = False
    is_pathwise: bool = False
    is_two_sided: bool = False
    has_rare_terms: bool = False
    uses_kernel: bool = False
    is_default: bool = False
    run_length_power: float = 2.0
    step_decay: float = 0.0
    gain_decay: float = 1.0


class Method(Record, abc.ABC):
    """A method is an estimator: a small immutable pytree that turns uniforms into derivatives.

    A new one must write `_gradient`. Every other hook has a default.
    """

    @abc.abstractmethod
    def _gradient(
        self, problem: Problem, theta: Array, streams: Streams, setting: Setting
    ) -> tuple[Array, Array]:
        """Sample the output and its gradient, once in each lane. No lane may affect another.

        Args:
            problem: The model, as a recursion at this shape of theta.
            theta: The flat parameters, of shape (parameters,). The bias check may give each lane
                its own, with shape (parameters, lanes).
            streams: The uniforms of each lane's replication, and spare ones by `fork`.
            setting: The bounds and the sample size, and whatever `_prepare` has added.

        Returns:
            The outputs, of shape (outputs, lanes), and the samples of their gradients, of shape
            (parameters, outputs, lanes).
        """

    def _hessian(
        self, problem: Problem, theta: Array, streams: Streams, setting: Setting
    ) -> tuple[Array, Array, Array]:
        """Sample the output, its gradient and its Hessian, from the arguments of `_gradient`.

        Central differences of the gradient under the same uniforms stay right through kinks and
        jumps, where differentiating a sample again would not. Two steps, combined by Richardson's
        rule, leave a bias of the fourth order in the step.

        Returns:
            The results of `_gradient`, and samples of shape (parameters, parameters, outputs,
            lanes).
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

    def _prepare(
        self, problem: Problem, theta: Array, setting: Setting, scheme: Independent | None
    ) -> Setting:
        """Do the work that is needed once for all replications, and add its results to a setting.

        Args:
            problem, theta, setting: As for `_gradient`. Theta may be traced.
            scheme: The sampling scheme, whose spare streams a pilot may use. It is None in a
                surrogate, which has no key.
        """
        return setting

    def _resolve(self, problem: Problem, order: int) -> "Method":
        """Give the method to run for derivatives of this order, or raise `NotApplicableError`.

        The result may be a simpler method that does the same, as `IPA` does where nothing jumps.
        """
        return self

    def _profile(self, problem: Problem, order: int) -> Profile:
        """Describe the method to the verbs, for derivatives of this order."""
        if order < 2:
            return Profile(type(self).__name__)
        note = "; Hessian by central differences of it"
        return Profile(type(self).__name__, note, takes_steps=True, uses_n=True)

    def _coverage(self, problem: Problem) -> list[Coverage]:
        """List the assumptions about the paths that the bias check must test.

        There is one for each order of derivative that is taken along the path, and none for a
        difference method.
        """
        return []

    def _variant(self, problem: Problem) -> Problem:
        """Choose among the readings of the model, which all give outputs of the same law."""
        return problem

    def _for_events(self, order: int) -> "Method":
        """Give this method's counterpart for event models, or raise `NotApplicableError`."""
        return self

    def _side_paths(self, problem: Problem) -> float:
        """Estimate the work of a replication's jump terms, as a multiple of a plain run's steps."""
        return 0


def resolve(method: Method, problem: Problem, order: int) -> Method:
    """Give the method to run when this one is asked for, or raise `NotApplicableError`."""
    return _form(method, problem, order)._resolve(problem, order)


def profile(method: Method, problem: Problem, order: int = 1) -> Profile:
    """Give the profile of any method, whether it has been resolved or not."""
    return _form(method, problem, order)._profile(problem, order)


def _form(method: Method, problem: Problem, order: int) -> Method:
    return method._for_events(order) if isinstance(problem, EventProblem) else method


def prepared(
    method: Method,
    problem: Problem,
    order: int,
    theta: Array,
    setting: Setting,
    scheme: Independent | None,
) -> Setting:
    """Complete a setting for a resolved method, so that it can sample derivatives at theta.

    A theta on a bound is differentiated just inside it, unless the method looks after that itself.
    """
    if not order:
        return setting
    setting = method._prepare(problem, theta, setting._replace(inset=None), scheme)
    own = method._profile(problem, order)
    return setting if own.takes_steps or own.stays_on_bounds else setting.inside_bounds(theta)


def symmetric(hessian: Array) -> Array:
    """Average a Hessian with its transpose, over the first two axes."""
    return (hessian + hessian.swapaxes(0, 1)) / 2


def sample(
    problem: Problem, order: int, arguments: tuple[Method, Array, Setting], streams: Streams
) -> tuple[Array, ...]:
    """Sample the value, and each derivative up to `order`, with the lanes on the last axis."""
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
    """Give the argument back if it is a method, and else raise with the remedy."""
    if isinstance(method, type) and issubclass(method, Method):
        raise TypeError(f"method must be an instance: write {method.__name__}(), with brackets.")
    if not isinstance(method, Method):
        raise TypeError(f"method must be one of jaxgrad's, such as jg.IPA(), not {method!r}.")
    return method
