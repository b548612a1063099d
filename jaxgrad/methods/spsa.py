"""Simultaneous perturbation (Spall, 1992), and its form with Gaussian directions."""

import dataclasses

import jax.numpy as jnp

from jaxgrad._common import checks
from jaxgrad._common.trees import Array
from jaxgrad._model.problem import Problem
from jaxgrad.dist import Normal
from jaxgrad.engine.streams import Purpose, Streams
from jaxgrad.methods.shared.base import Profile
from jaxgrad.methods.shared.batch import simulate
from jaxgrad.methods.shared.differences import DifferenceMethod
from jaxgrad.methods.shared.setting import Setting


@dataclasses.dataclass(frozen=True)
class SPSA(DifferenceMethod):
    """A central difference along a random direction `D`, under the same uniforms.

    Entry `i` is `(h(theta + cD) - h(theta - cD)) * D[i] / (2 c[i])`. The gradient takes two runs in
    any dimension, and the value a third. The bias is of order `c ** 2`, and each entry's variance
    includes the squares of the others. Near a bound, both points move inwards to fit.

    Args:
        step: `c`, as a number or laid out like theta. The default is that of a central `FDC`.
        directions: "bernoulli" for entries of +1 or -1, or "gaussian".
    """

    directions: str = "bernoulli"
    _static = ("directions",)

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.one_of("directions", self.directions, ("bernoulli", "gaussian"))

    def _gradient(
        self, problem: Problem, theta: Array, streams: Streams, setting: Setting
    ) -> tuple[Array, Array]:
        u = streams.fork(Purpose.DIRECTIONS).block(0, len(theta))
        direction = jnp.sign(u - 0.5) if self.directions == "bernoulli" else Normal().icdf(u)
        low, high = setting.low[:, None], setting.high[:, None]
        reach = self._step(problem, theta, setting)[:, None] * jnp.abs(direction)
        reach *= jnp.minimum(((high - low) / (2 * reach)).min(0), 1)
        centre = jnp.clip(theta[:, None], low + reach, high - reach)
        up, down = (jnp.clip(centre + s * jnp.sign(direction) * reach, low, high) for s in (1, -1))
        # D / 2c, but from the distance actually travelled.
        weight = jnp.where(up == down, 0, direction**2 / (up - down))
        change = simulate(problem, up, streams) - simulate(problem, down, streams)
        return simulate(problem, theta, streams), weight[:, None] * change

    def _profile(self, problem: Problem, order: int) -> Profile:
        return (
            super()
            ._profile(problem, order)
            ._replace(
                label=f"SPSA, {self.directions}",
                runs=3,
                run_length_power=2 / 3,
                step_decay=0.101,
                gain_decay=0.602,
            )
        )
