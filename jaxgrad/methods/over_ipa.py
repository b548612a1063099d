"""Second derivatives by applying a method to the IPA derivative."""

import dataclasses

import jax
import jax.numpy as jnp

from jaxgrad._analysis.dependence import dependence
from jaxgrad._common.errors import NotApplicableError
from jaxgrad._common.tangents import dot, tangent_only
from jaxgrad._common.trees import Array, Packed, PyTree
from jaxgrad._model.cache import remembered
from jaxgrad._model.inputs import Inputs
from jaxgrad._model.problem import Problem
from jaxgrad.dist import Distribution
from jaxgrad.engine.sampling import Independent
from jaxgrad.engine.streams import Streams
from jaxgrad.methods.ipa import IPA
from jaxgrad.methods.shared.base import Coverage, Method, Profile, symmetric
from jaxgrad.methods.shared.modes import forward
from jaxgrad.methods.shared.setting import Setting


@dataclasses.dataclass(frozen=True)
class OverIPA(Method):
    """The gradient by `IPA`, and the Hessian by `outer` applied to that gradient.

    The path must be continuous. Each of its kinks is a jump of the IPA derivative, for `outer` to
    account for: `FDC` always does, `LR` does if theta acts only through the laws, and `SPA` or
    `DPA` does if the kinks are declared in `jumps`. Only `FDC` has a bias from a step.

    Args:
        outer: The method for the second derivative.
    """

    outer: Method

    def __post_init__(self) -> None:
        if not isinstance(self.outer, Method):
            raise TypeError(f"OverIPA takes a method, such as LR(), not {self.outer!r}.")

    def _for_events(self, order: int) -> Method:
        if order == 2:
            raise NotApplicableError("OverIPA has no form for an event model. Use Auto().")
        return IPA()._for_events(order)

    def _variant(self, problem: Problem) -> Problem:
        return self.outer._variant(problem)

    def _resolve(self, problem: Problem, order: int) -> Method:
        if order < 2:
            return IPA()
        return OverIPA(self.outer._resolve(_derivative_process(problem), 1))

    def _prepare(
        self, problem: Problem, theta: Array, setting: Setting, scheme: Independent | None
    ) -> Setting:
        return self.outer._prepare(_derivative_process(problem), theta, setting, scheme)

    def _gradient(
        self, problem: Problem, theta: Array, streams: Streams, setting: Setting
    ) -> tuple[Array, Array]:
        return IPA()._gradient(problem, theta, streams, setting)

    def _hessian(
        self, problem: Problem, theta: Array, streams: Streams, setting: Setting
    ) -> tuple[Array, Array, Array]:
        first, second = self.outer._gradient(_derivative_process(problem), theta, streams, setting)
        first = first.reshape(1 + len(theta), -1, streams.width)
        return first[0], first[1:], symmetric(second.reshape(len(theta), *first.shape)[:, 1:])

    def _coverage(self, problem: Problem) -> list[Coverage]:
        outer = self.outer._coverage(_derivative_process(problem))
        return IPA()._coverage(problem) + [each._replace(flaw="has kinks") for each in outer]

    def _profile(self, problem: Problem, order: int) -> Profile:
        if order < 2:
            return IPA()._profile(problem, order)
        outer = self.outer._profile(problem, 1)
        note = f"; Hessian by {outer.label} over it"
        return Profile("IPA", note, copies=outer.copies, takes_steps=True, uses_n=outer.uses_n)


@remembered
def _derivative_process(problem: Problem) -> Problem:
    """Make the chain that also carries the state's derivative, and reports that of the cost."""
    layout, moving = problem.parameters, dependence(problem).parts
    continuous = [name for name in problem.shapes if moving[name] and name not in problem.discrete]
    for name in problem.discrete:
        if "values" in moving[name]:
            raise NotApplicableError(
                f"OverIPA cannot follow the moving atoms of {name!r}. Use Auto() with order=2."
            )

    def floats(state: PyTree) -> list[Array]:
        return [x for x in jax.tree.leaves(state) if jnp.issubdtype(x.dtype, jnp.floating)]

    def moved(state: PyTree, slopes: list[Array], shift: Array) -> PyTree:
        remaining = iter(slopes)
        return jax.tree.map(lambda x: x + dot(shift, next(remaining)) if floats(x) else x, state)

    def init(theta: PyTree) -> Packed:
        flat = jnp.asarray(layout.flatten(theta))
        slopes = forward(lambda t: floats(problem.start(layout.unflatten(t))), flat)[1]
        return problem.start(theta), slopes

    def step(theta: PyTree, both: Packed, x: Inputs) -> tuple[PyTree, Array]:
        # The outer method may replace or hold `x`, so recover the uniforms that would draw it.
        edge = jnp.finfo(jnp.zeros(()).dtype).epsneg
        here = problem.draw(theta, both[0], {}, given=x).laws
        u = {name: jnp.clip(here[name].cdf(x[name]), edge**2, 1 - edge) for name in continuous}

        def shifted(shift: Array) -> Packed:
            there, state = (
                layout.unflatten(layout.flatten(theta) + shift),
                moved(both[0], both[1], shift),
            )

            def pick(name: str, law: Distribution) -> Array:
                return x[name] + tangent_only(law.icdf(u[name])) if name in u else x[name]

            following, cost = problem.advance(there, state, problem.draw_by(there, state, pick)[1])
            return floats(following), cost

        slopes, cost_slopes = forward(shifted, jnp.zeros(layout.size))[1]
        following, cost = problem.advance(theta, both[0], x)
        return (following, slopes), jnp.concatenate([cost[None], cost_slopes])

    # It makes decisions that the problem does not, at its kinks, so it must not share its sites.
    return Problem(problem.extended(init=init, step=step, finding="never").recursion, layout)
