"""What the verbs ask of an estimator."""

import abc
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp

from jaxgrad._common.trees import Array, Record
from jaxgrad._model.problem import Problem
from jaxgrad.engine.sampling import Independent
from jaxgrad.engine.streams import Streams
from jaxgrad.methods.shared import stencil
from jaxgrad.methods.shared.batch import simulate
from jaxgrad.methods.shared.setting import Setting


class Coverage(NamedTuple):
    """The discontinuities that a method accounts for. The bias check looks for any others."""

    problem: Problem
    method: "Method"
    held: tuple[str, ...] = ()  # inputs whose outcomes stay fixed as theta moves
    declared: bool = False  # the jumps that the model declares
    flaw: str = "jumps"  # what a discontinuity of `problem` is in the user's model


class Method(Record, abc.ABC):
    """An estimator: a small immutable pytree that turns streams into samples of derivatives.

    A sample has the lanes on its last axis, the outputs before them, and a leading axis over the
    flat theta for each order of derivative.
    """

    _run_length_power: ClassVar[float] = 2.0  # p, for n steady-state runs of length n ** p
    _step_decay: ClassVar[float] = 0.0  # an optimiser's k-th difference step is c / k ** this
    _gain_decay: ClassVar[float] = 1.0  # and its k-th gain is a / k ** this
    _failure_hint: ClassVar[str] = (
        "Often a branch of jnp.where that is not taken has no derivative, as a root or a log of "
        "a negative number. Make its argument safe with a second jnp.where, or try "
        "IPA(mode='forward')."
    )

    def _resolve(self, problem: Problem, order: int) -> "Method":
        """The method to run on this problem, or `NotApplicableError`."""
        return self

    def _for(self, problem: Problem) -> "Method":
        """The method whose traits suit this problem: itself, unless it hands over to another."""
        return self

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
        """Nothing to check, for a method that never assumes a continuous path."""
        return []

    def _omitted(self, problem: Problem) -> tuple[str, ...]:
        """The discrete inputs whose moving probabilities the method ignores."""
        return ()

    def _copies(self, problem: Problem) -> int:
        """Roughly how many paths a replication follows side by side."""
        return 1

    def _runs(self, problem: Problem) -> int:
        """Of the model, for one sample of the gradient."""
        return 1

    def _side_paths(self, problem: Problem) -> float:
        """The steps that its jump terms take beside those, in runs' worth."""
        return 0

    def _uses_n(self, problem: Problem, order: int) -> bool:
        """Whether a sample depends on the sample size, through a default step."""
        return order == 2

    def _label(self, problem: Problem) -> str:
        return type(self).__name__

    def _caveat(self, problem: Problem) -> str:
        """What the label should add about the variance on this problem."""
        return ""

    def _takes_steps(self, order: int) -> bool:
        """Whether it evaluates the model beside theta, where the bounds can change its answer."""
        return order == 2

    def _hessian_label(self, problem: Problem) -> str:
        return "; Hessian by central differences of it"

    def _on_one_long_run(self, length: int) -> "Method":
        """The method as it must be for the batch means of a single run to converge."""
        return self


def symmetric(hessian: Array) -> Array:
    return (hessian + hessian.swapaxes(0, 1)) / 2


def sample(
    problem: Problem, order: int, arguments: tuple[Method, Array, Setting], streams: Streams
) -> tuple[Array, ...]:
    """Samples of the value, and of each derivative up to `order`."""
    method, theta, setting = arguments
    if order == 0:
        return (simulate(problem, theta, streams),)
    return (method._gradient if order == 1 else method._hessian)(problem, theta, streams, setting)


def as_method(method: Any) -> Method:
    if isinstance(method, type) and issubclass(method, Method):
        raise TypeError(f"method must be an instance: write {method.__name__}(), with brackets.")
    if not isinstance(method, Method):
        raise TypeError(f"method must be one of jaxgrad's, such as jg.IPA(), not {method!r}.")
    return method
