"""Augmented perturbation analysis."""

import jax.numpy as jnp
from jax.lax import stop_gradient

from jaxgrad._common.trees import Array
from jaxgrad._model.problem import Problem
from jaxgrad.dist._finite import Steps
from jaxgrad.methods.jumps.base import JumpMethod
from jaxgrad.methods.jumps.perturbations import NEGLIGIBLE, Perturbations, weighted
from jaxgrad.methods.shared.base import Profile


class APA(JumpMethod):
    """Pathwise, plus `dp * (P * I / p - M * (1 - I) / (1 - p))` for each jump.

    The notation is that of `SPA`. It is unbiased when `DPA` is, and costs the same. It is a
    likelihood ratio on the side of each level, so its variance grows with the horizon.

    Args:
        slots: As for `DPA`.
    """

    def _profile(self, problem: Problem, order: int) -> Profile:
        return super()._profile(problem, order)._replace(run_length_power=1 / 3)

    def _perturbations_at(self, steps: Steps, x: Array) -> Perturbations:
        # With H the main path's result, P = (P - H) + H and -M = (H - M) - H: a pair and a score.
        usable = jnp.minimum(steps.mass_below, steps.mass_above) > NEGLIGIBLE * steps.chance
        mass = jnp.where(steps.is_below, steps.mass_below, steps.mass_above)
        perturbations = weighted(steps, 1 / jnp.where(usable, mass, steps.chance))
        x = stop_gradient(x)
        return perturbations._replace(
            plus=jnp.where(usable & ~steps.is_below, x, steps.below),
            minus=jnp.where(usable & steps.is_below, x, steps.above),
            score=perturbations.weight * usable * jnp.where(steps.is_below, 1, -1),
        )
