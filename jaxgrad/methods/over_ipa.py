"""Second derivatives by applying a method to the IPA derivative."""

import dataclasses

import jax
import jax.numpy as jnp

from jaxgrad._analysis.dependence import dependence
from jaxgrad._analysis.hazards import has_steep_slope
from jaxgrad._analysis.pivots import DISTANT
from jaxgrad._analysis.plan import plan_for
from jaxgrad._analysis.sites import Verdict, classify_sites
from jaxgrad._analysis.step import is_built_in
from jaxgrad._analysis.traits import needs_reverse_mode
from jaxgrad._common.errors import NotApplicableError
from jaxgrad._common.tangents import tangent_only
from jaxgrad._common.trees import Array, Packed, PyTree, real_dtype
from jaxgrad._ir.explicit_kinks import has_other_kinks, with_explicit_kinks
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

_WITHOUT_TERMS = Verdict.HIDDEN, Verdict.STAIRCASE, Verdict.AUTHORED


@dataclasses.dataclass(frozen=True)
class OverIPA(Method):
    """The gradient by `IPA`, and the Hessian by `outer` applied to that gradient.

    The path must be continuous. Each of its kinks is a jump of the IPA derivative, for `outer` to
    account for: `FDC` always does, `LR` does if theta acts only through the laws, and `SPA` or
    `DPA` finds the kinks unless `jumps` declares them. Only `FDC` has a bias from a step.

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
        process = _derivative_process(problem)
        outer = self.outer._resolve(process, 1)._profile(process, 1)
        note = f"; Hessian by {outer.label} over it"
        return Profile(
            "IPA", note, copies=outer.copies, takes_steps=outer.takes_steps, uses_n=outer.uses_n
        )


@remembered
def has_exact_hessian(problem: Problem) -> bool:
    """Tell whether `OverIPA(DPA())` is proved unbiased, given that the path is continuous.

    The derivative of the path must be bounded near each kink, and all its jumps must have terms.
    """
    found, moving = classify_sites(problem), dependence(problem).parts
    is_plain = all(
        problem.inspect(n, _has_two_slopes, frozenset(parts))
        for n, parts in moving.items()
        if parts
    )
    is_reweighted = any(moving[name] for name in problem.discrete)
    if is_reweighted or not (problem.has_fixed_length and is_plain):
        return False
    is_unproved = found.custom_derivatives or found.having(*_WITHOUT_TERMS, Verdict.OPEN)
    if is_unproved or has_other_kinks(problem.trace) or has_steep_slope(problem):
        return False
    if problem.recursion.is_surrogate or needs_reverse_mode(problem):
        return False
    process = _derivative_process(problem)
    is_followed = not (problem.recursion.batch and plan_for(process).by(DISTANT))
    return is_followed and not classify_sites(process).having(*_WITHOUT_TERMS)


def _has_two_slopes(law: Distribution, moving: frozenset[str]) -> bool:
    """Tell whether a law's draws are twice differentiable in its parts that move."""
    return is_built_in(law) and (not law._is_implicit or moving <= {"loc", "scale", "support"})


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

    def with_floats(state: PyTree, new: list[Array]) -> PyTree:
        remaining = iter(new)
        return jax.tree.map(lambda x: next(remaining) if floats(x) else x, state)

    def init(theta: PyTree) -> Packed:
        flat = jnp.asarray(layout.flatten(theta))
        slopes = forward(lambda t: floats(problem.start(layout.unflatten(t))), flat)[1]
        return problem.start(theta), slopes

    def step(theta: PyTree, both: Packed, x: Inputs) -> tuple[PyTree, Array]:
        (state, slopes), edge = both, jnp.finfo(real_dtype()).epsneg
        # The outer method may replace or hold `x`, so recover the uniforms that would draw it.
        here = problem.draw(theta, state, {}, given=x).laws
        u = {name: jnp.clip(here[name].cdf(x[name]), edge**2, 1 - edge) for name in continuous}

        def pick(name: str, law: Distribution) -> Array:
            return x[name] + tangent_only(law.icdf(u[name])) if name in u else x[name]

        @with_explicit_kinks
        def drawn(theta: PyTree, reals: list[Array]) -> Inputs:
            own = problem.draw_by(theta, with_floats(state, reals), pick)[1]
            return {name: own[name] for name in continuous}

        @with_explicit_kinks
        def advanced(theta: PyTree, reals: list[Array], moved: Inputs) -> Packed:
            following, cost = problem.advance(theta, with_floats(state, reals), x | moved)
            return floats(following), cost

        def along(direction: Array, slopes: list[Array]) -> Packed:
            primals, tangents = (theta, floats(state)), (layout.unflatten(direction), slopes)
            moved = {name: x[name] for name in continuous}
            motion = jax.jvp(drawn, primals, tangents)[1]
            return jax.jvp(advanced, (*primals, moved), (*tangents, motion))[1]

        slopes, cost_slopes = jax.vmap(along)(jnp.eye(layout.size), slopes)
        following, cost = problem.advance(theta, state, x)
        return (following, slopes), jnp.concatenate([cost[None], cost_slopes])

    finding = "never" if problem.declared else "always"
    return problem.extended(init=init, step=step, finding=finding).with_own_sites()
