"""Laws on an interval with a piecewise linear density."""

from collections.abc import Iterator

import jax.numpy as jnp
import numpy as np

from jaxgrad._common.trees import Array, ArrayLike, Numbers
from jaxgrad.dist._base import Continuous, Rule, WeakDerivative, finite
from jaxgrad.dist._special import real


class _Interval(Continuous):
    low: Array
    high: Array

    def _rules(self) -> Iterator[Rule]:
        yield finite("low", self.low)
        yield finite("high", self.high)
        yield Rule("high", self.high, self.high > self.low, "above low")

    @property
    def support(self) -> tuple[ArrayLike, ArrayLike]:
        return self.low, self.high

    def _spread(self) -> Array:
        return self.high - self.low


class Uniform(_Interval):
    """The uniform law between `low` and `high`."""

    parameters = ("low", "high")
    _includes_ends = True

    def __init__(self, low: Numbers = 0.0, high: Numbers = 1.0) -> None:
        self._set(low=low, high=high)

    def icdf(self, u: Array) -> Array:
        return self.low + (self.high - self.low) * real(u)

    def cdf(self, x: ArrayLike) -> Array:
        share = (x - self.low) / (self.high - self.low)
        return jnp.where(x < self.low, 0, jnp.where(x > self.high, 1, share))

    def log_prob(self, x: Array) -> Array:
        return jnp.where((x < self.low) | (x > self.high), -np.inf, -jnp.log(self.high - self.low))

    @property
    def mean(self) -> Array:
        return (self.low + self.high) / 2

    @property
    def variance(self) -> Array:
        return (self.high - self.low) ** 2 / 12

    def _standard(self) -> dict[str, WeakDerivative]:
        c = 1 / (self.high - self.low)
        return {
            "low": WeakDerivative(c, lambda u, v: self.icdf(u), lambda u, v: self.low),
            "high": WeakDerivative(c, lambda u, v: self.high, lambda u, v: self.icdf(u)),
        }


class Triangular(_Interval):
    """The law whose density rises from `low` to a peak at `mode`, and falls to `high`."""

    parameters = ("low", "mode", "high")
    mode: Array
    _has_smooth_density = False

    def __init__(self, low: Numbers, mode: Numbers, high: Numbers) -> None:
        self._set(low=low, mode=mode, high=high)

    def _rules(self) -> Iterator[Rule]:
        yield from super()._rules()
        inside = (self.low <= self.mode) & (self.mode <= self.high)
        yield Rule("mode", self.mode, inside, "between low and high")

    def _flank(self, rising: Array) -> Array:
        """Give the width of the whole, times that of the rising or the falling side."""
        side = jnp.where(rising, self.mode - self.low, self.high - self.mode)
        return side * (self.high - self.low)

    def _locate(self, x: ArrayLike) -> tuple[Array, Array]:
        """Tell whether `x` is on the rising side, and its distance from that side's end."""
        rising = ((x < self.mode) & (self.low < self.mode)) | (self.mode == self.high)
        distance = jnp.where(rising, x - self.low, self.high - x)
        return rising, jnp.clip(distance, 0, self.high - self.low)

    def icdf(self, u: Array) -> Array:
        u = real(u)
        rising = u * (self.high - self.low) < self.mode - self.low
        distance = jnp.sqrt(jnp.where(rising, u, 1 - u) * self._flank(rising))
        return jnp.where(rising, self.low + distance, self.high - distance)

    def cdf(self, x: ArrayLike) -> Array:
        rising, distance = self._locate(x)
        tail = distance**2 / self._flank(rising)
        return jnp.where(rising, tail, 1 - tail)

    def log_prob(self, x: Array) -> Array:
        rising, distance = self._locate(x)
        outside = (x < self.low) | (x > self.high)
        return jnp.where(outside, -np.inf, jnp.log(2 * distance / self._flank(rising)))

    @property
    def mean(self) -> Array:
        return (self.low + self.mode + self.high) / 3

    @property
    def variance(self) -> Array:
        left, right = self.mode - self.low, self.high - self.mode
        return (left**2 + left * right + right**2) / 18
