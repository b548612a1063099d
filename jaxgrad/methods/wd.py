"""Weak derivatives."""

from typing import ClassVar

import jax.numpy as jnp
from jax.lax import stop_gradient

from jaxgrad._analysis.dependence import dependence
from jaxgrad._common.errors import NotApplicableError
from jaxgrad._common.trees import Array
from jaxgrad._model.inputs import Inputs
from jaxgrad._model.problem import Problem
from jaxgrad.dist import Categorical, Discrete, Distribution
from jaxgrad.dist._base import Decomposition
from jaxgrad.dist._joint import Composite
from jaxgrad.methods.dpa import DPA
from jaxgrad.methods.jumps.base import JumpMethod
from jaxgrad.methods.jumps.context import StepContext
from jaxgrad.methods.jumps.finder import Proposals
from jaxgrad.methods.jumps.levels import declared_steps
from jaxgrad.methods.jumps.perturbations import Perturbations
from jaxgrad.methods.shared.base import Method


class WD(JumpMethod):
    """`c * (h(plus) - h(minus))` for each draw, from its law's weak derivative `(c, plus, minus)`.

    The inputs are held by value, so the output may jump in them, and a support may move. What
    theta does directly is pathwise, with `DPA`'s term for each threshold that it moves. Each
    parameter of each draw costs two more evaluations of its step.

    Args:
        slots: As for `DPA`.
    """

    _decomposition: ClassVar[Decomposition] = "standard"

    def _held(self, problem: Problem) -> tuple[str, ...]:
        """List the held inputs. A joint law has no levels of its own, so it keeps its uniforms."""
        return tuple(name for name in problem.shapes if not problem.inspect(name, _is_joint))

    def _moving(self, problem: Problem, name: str) -> list[str]:
        if name not in self._held(problem):
            return []
        return sorted(dependence(problem, self._held(problem)).parts[name] - {"support"})

    def _variant(self, problem: Problem) -> Problem:
        return problem.variant("scored")

    def _resolve(self, problem: Problem, order: int) -> Method:
        title = type(self).__name__
        if problem.recursion.bare:
            raise NotApplicableError(
                f"{title} differentiates the laws of the draws, but this function's are plain "
                "noise whatever theta is. Use Auto(), or draw from a law with law.sample(key)."
            )
        for name in problem.shapes:
            for part in self._moving(problem, name):
                if part == "values":
                    raise NotApplicableError(
                        f"An atom of {name!r} moves with theta, so {title} does not exist. Use "
                        "Auto()."
                    )
                if part not in problem.inspect(name, _offered, self._decomposition):
                    raise NotApplicableError(
                        f"The law of {name!r} has no weak derivative for {title} in its {part}. "
                        "Use Auto() or LR()."
                    )
        if not any(self._moving(problem, name) for name in problem.shapes):
            return DPA(slots=self.slots)._resolve(problem, order)
        return self

    def _propose(self, problem: Problem, now: StepContext, v: Inputs) -> Proposals:
        theta, state, x = now.theta, now.state, now.x
        proposed = [
            (name, self._perturbations_for(now, name, part, v[name]))
            for name in now.laws
            for part in self._moving(problem, name)
        ]
        # The terms above account for the laws' moving, which leaves that of the levels.
        still = problem.draw(*stop_gradient((theta, state)), {}, given=stop_gradient(x)).laws
        for name, level in problem.levels(theta, state, x).items():
            if name in dependence(problem, self._held(problem)).levels:
                steps = declared_steps(still[name], level, x[name], (theta, state))
                proposed.append((name, self._perturbations_at(now.widened(steps), x[name])))
        return proposed

    def _perturbations_for(self, now: StepContext, name: str, part: str, v: Array) -> Perturbations:
        law, u = now.laws[name], now.u[name]
        if isinstance(law, Categorical | Discrete):
            # These take every exchange of mass, and not just one.
            return self._perturbations_at(law._steps(now.outcomes[name]), now.x[name])
        c, plus, minus = stop_gradient(law).weak_derivatives(self._decomposition)[part]
        return Perturbations(
            plus(u, v), minus(u, v), c * getattr(law, part), jnp.where(c == 0, 0.0, 1.0)
        )


def _is_joint(law: Distribution) -> bool:
    return isinstance(law, Composite)


def _offered(law: Distribution, decomposition: Decomposition) -> set[str]:
    if isinstance(law, Categorical | Discrete):
        return {"probs"}
    return set(law.weak_derivatives(decomposition))
