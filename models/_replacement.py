"""A two-threshold replacement policy, whose gradient L'Ecuyer (1989) left open."""

import math

import jax.numpy as jnp
import numpy as np

from jaxgrad import Chain, dist
from jaxgrad.models._shared import Array, require_count


class _RemainingLife(dist.Distribution):
    """This is the law of what is left of a Weibull lifetime of scale 1 that has reached `age`."""

    parameters = ("age",)

    def __init__(self, age: Array, concentration: float) -> None:
        self.age, self.concentration = age, concentration

    def _hazard(self, x: Array) -> Array:
        return (self.age + jnp.maximum(x, 0)) ** self.concentration - self.age**self.concentration

    def icdf(self, u: Array) -> Array:
        hazard = self.age**self.concentration + dist.Exponential(mean=1.0).icdf(u)
        return hazard ** (1 / self.concentration) - self.age

    def cdf(self, x: Array) -> Array:
        return -jnp.expm1(-self._hazard(x))

    def log_prob(self, x: Array) -> Array:
        k = self.concentration
        return math.log(k) + (k - 1) * jnp.log(self.age + x) - self._hazard(x)

    @property
    def support(self) -> tuple[Array, Array]:
        return 0.0, np.inf


def replacement(
    components: int = 3,
    *,
    duration: float = 2.9,
    concentration: float = 2.0,
    failure: float = 4.0,
    intervention: float = 1.0,
    part: float = 0.5,
    most: int = 32,
) -> Chain:
    """Total cost of maintaining components with Weibull lifetimes. Theta is a pair of ages.

    When a component fails or reaches the age `theta[0]`, all that have failed or are older than
    `theta[1]` are replaced. The expectation may have no derivative where `duration` is a multiple
    of `theta[0]`, give or take `theta[1]`.

    Args:
        duration: The time over which costs count.
        failure, intervention, part: The costs of a failure, of a visit, and of a new component.
        most: The most interventions to allow for. A run that needs more is NaN.
    """
    require_count("components", components)
    later = np.tri(components, k=-1, dtype=bool).T

    def step(theta: Array, state: Array, x: dict[str, Array]) -> tuple[Array, Array]:
        ages, time, count = state
        wait = jnp.minimum(x["life"].min(), theta[0] - ages.max())
        failed, running = x["life"] <= wait, time + wait <= duration
        renewed = failed | (ages + wait > theta[1]) | ((ages == ages.max()) & ~failed.any())
        cost = intervention + failure * failed.any() + part * renewed.sum()
        cost = jnp.where(running, jnp.where(count + 1 < most, cost, jnp.nan), 0)
        ages = jnp.where(renewed | ~running, 0, ages + wait)
        return (ages, jnp.where(running, time + wait, 2 * duration), count + 1), cost

    def jumps(theta: Array, state: Array, x: dict[str, Array]) -> dict[str, Array]:
        ages, time, _ = state
        fails_before_a_visit = theta[0] - ages.max(keepdims=True)
        another_is_old_enough = theta[1] - ages
        old_enough_at_a_visit = theta[0] - theta[1] - ages
        a_visit_is_just_in_time = duration - time - theta[0] * np.arange(most // 2)
        shared = jnp.hstack(
            [
                fails_before_a_visit,
                another_is_old_enough,
                old_enough_at_a_visit,
                a_visit_is_just_in_time,
            ]
        )
        # For each pair, the question of which fails first is declared once.
        rivals = jnp.where(later, x["life"], jnp.nan)
        return {"life": jnp.hstack([jnp.tile(shared, (components, 1)), rivals])}

    return Chain(
        inputs=lambda theta, state: {"life": _RemainingLife(state[0], concentration)},
        init=lambda theta: (jnp.zeros(components), 0.0, 0),
        step=step,
        horizon=most,
        reduce="sum",
        jumps=jumps,
        bounds=(0.0, None),
        theta=np.array([0.85, 0.58]),
    )
