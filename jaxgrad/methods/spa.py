"""Smoothed perturbation analysis."""

import dataclasses

import jax.numpy as jnp

from jaxgrad._common import checks
from jaxgrad._common.trees import Array
from jaxgrad._model.problem import Problem
from jaxgrad.dist._finite import Steps
from jaxgrad.methods.jumps.base import JumpMethod
from jaxgrad.methods.jumps.perturbations import NEGLIGIBLE, Perturbations, weighted
from jaxgrad.methods.shared.base import Profile


@dataclasses.dataclass(frozen=True)
class SPA(JumpMethod):
    """Pathwise, plus each jump's term on the paths that fall on one side of it.

    With `I = 1{X <= level}` and the notation of `DPA`, the left form adds `dp * (P - M) * I / p`,
    and the right form `dp * (P - M) * (1 - I) / (1 - p)`. Where that side has no probability, the
    term is `DPA`'s. It is unbiased when `DPA` is, and costs the same.

    Args:
        side: "left" or "right".
        slots: As for `DPA`.
    """

    side: str = "right"

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.one_of("side", self.side, ("left", "right"))

    def _perturbations_at(self, steps: Steps, x: Array) -> Perturbations:
        left = self.side == "left"
        mass = steps.mass_below if left else steps.mass_above
        one_sided = (steps.is_below == left) / mass
        return weighted(
            steps, jnp.where(mass > NEGLIGIBLE * steps.chance, one_sided, 1 / steps.chance)
        )

    def _profile(self, problem: Problem, order: int) -> Profile:
        return super()._profile(problem, order)._replace(label=f"SPA, {self.side}")
