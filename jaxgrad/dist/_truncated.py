"""A continuous law, given that it falls in an interval."""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxgrad._common.tangents import tangent_only
from jaxgrad._common.trees import Array, ArrayLike, Numbers, OwnTree, is_traced
from jaxgrad.dist._base import Continuous, Distribution, Rule, WeakDerivative, by_precision
from jaxgrad.dist._finite import Atomic
from jaxgrad.dist._foreign import as_distribution
from jaxgrad.dist._special import real

# The tanh-sinh rule on (0, 1), which bears a quantile function that is endless at either end.
_STEPS = np.arange(-48, 49) / 16
_LOGITS = np.pi * np.sinh(_STEPS)
_WEIGHTS = np.pi * np.cosh(_STEPS) / (2 + 2 * np.cosh(_LOGITS)) / 16


class Truncated(Continuous):
    """`law`, given that it lies between `low` and `high`. Either may be None, for no limit."""

    law: Distribution
    low: Any  # An open end is None.
    high: Any
    _has_smooth_density = False

    def __init__(self, law: Any, low: Numbers | None = None, high: Numbers | None = None) -> None:
        self.law = as_distribution("law", law)
        is_scalar = self.law._uniforms == self.law.shape and not self.law._event_axes
        if isinstance(self.law, Atomic) or not is_scalar:
            raise TypeError(
                f"Truncated takes a continuous law of single numbers, not a {type(law).__name__}. "
                "For a discrete one, use dist.Discrete(values, probs)."
            )
        ends = {"low": low, "high": high}
        self.low, self.high = (None if _is_open(end) else real(end) for end in ends.values())
        if not is_traced((self.low, self.high, mass := self._mass)):
            for name, value, holds, requirement in self._own_rules(np.asarray(mass)):
                if not np.all(holds):
                    raise ValueError(
                        f"Truncated: {name} must be {requirement}, but it is {value.min():g}."
                    )

    @property
    def parameters(self) -> tuple[str, ...]:  # type: ignore[override]
        return tuple(name for name in ("law", "low", "high") if getattr(self, name) is not None)

    @property
    def shape(self) -> tuple[int, ...]:
        return np.broadcast_shapes(self.law.shape, np.shape(self.low), np.shape(self.high))

    @property
    def _is_plain(self) -> bool:
        return self.law._is_plain

    @property
    def _is_implicit(self) -> bool:  # type: ignore[override]
        return self.law._is_implicit

    def _expand(self, shape: tuple[int, ...]) -> Distribution:
        return self._replace(law=self.law._expand(shape))

    def _rules(self) -> Iterator[Rule]:
        yield from self.law._rules()
        yield from self._own_rules(self._mass)

    def _own_rules(self, mass: Array) -> Iterator[Rule]:
        """Require a mass that is neither a small difference nor too small to invert."""
        below, above, _, _ = self._outside
        (share, least), remedy = by_precision((1e-3, 1e-25), (1e-9, 1e-250))
        rounded = jnp.minimum(below, above) if self.law._has_exact_isf else below
        holds = mass > jnp.maximum(share * rounded, least)
        yield Rule("the probability from low to high", mass, holds, f"clear of rounding{remedy}")

    @property
    def _outside(self) -> tuple[Array, Array, Array, Array]:
        """Give the probabilities below `low`, above `high`, above `low` and below `high`."""
        law, low, high = self.law, self.low, self.high
        below, over_low = (0.0, 1.0) if low is None else (law.cdf(low), law.sf(low))
        above, under_high = (0.0, 1.0) if high is None else (law.sf(high), law.cdf(high))
        return real(below), real(above), real(over_low), real(under_high)

    @property
    def _mass(self) -> Array:
        below, above, over_low, under_high = self._outside
        return jnp.where(below < 0.5, under_high - below, over_low - above)

    def _inside(self, x: Array) -> Array:
        """Clip a draw's value but not its derivative, as only rounding takes it beyond an end."""
        return jax.lax.stop_gradient(jnp.clip(x, self.low, self.high)) + tangent_only(x)

    def _between(self, u: Array, rest: Array) -> Array:
        (below, above, _, _), mass = self._outside, self._mass
        lower, upper = below + u * mass, above + rest * mass
        if not self.law._has_exact_isf:
            return self._inside(self.law.icdf(jnp.minimum(lower, 1 - jnp.finfo(mass.dtype).epsneg)))
        is_low = lower < 0.5
        sides = (
            self.law.icdf(jnp.where(is_low, lower, 0.5)),
            self.law._isf(jnp.where(is_low, 0.5, upper)),
        )
        return self._inside(jnp.where(is_low, *sides))

    def icdf(self, u: Array) -> Array:
        return self._between(real(u), 1 - real(u))

    def _tail(self, x: ArrayLike, side: int) -> Array:
        x = jnp.clip(real(x), self.low, self.high)
        below, above, over_low, under_high = self._outside
        lower, upper = self.law.cdf(x), self.law.sf(x)
        if side > 0:
            return jnp.where(below < 0.5, lower - below, over_low - upper) / self._mass
        return jnp.where(above < 0.5, upper - above, under_high - lower) / self._mass

    def cdf(self, x: ArrayLike) -> Array:
        return self._tail(x, 1)

    def sf(self, x: ArrayLike) -> Array:
        return self._tail(x, -1)

    def log_prob(self, x: Array) -> Array:
        outside = real(x) != jnp.clip(real(x), self.low, self.high)
        return jnp.where(outside, -np.inf, self.law.log_prob(x) - jnp.log(self._mass))

    def _nodes(self) -> tuple[Array, Array]:
        logits, weights = (
            real(a).reshape(-1, *(1,) * len(self.shape)) for a in (_LOGITS, _WEIGHTS)
        )
        return self._between(jax.nn.sigmoid(logits), jax.nn.sigmoid(-logits)), weights

    def _if_finite(self, moment: Array, name: str) -> Array:
        """Give a moment, which is infinite if a tail that is left on makes it so."""
        if self.low is not None and self.high is not None:
            return moment
        open_end = self.support[self.low is not None]
        return jnp.where(
            jnp.isfinite(getattr(self.law, name)) | jnp.isfinite(open_end), moment, np.nan
        )

    @property
    def mean(self) -> Array:
        x, weights = self._nodes()
        return self._if_finite((weights * x).sum(0), "mean")

    @property
    def variance(self) -> Array:
        x, weights = self._nodes()
        return self._if_finite((weights * (x - self.mean) ** 2).sum(0), "variance")

    @property
    def support(self) -> tuple[ArrayLike, ArrayLike]:
        low, high = self.law.support
        return (
            low if self.low is None else jnp.maximum(low, self.low),
            high if self.high is None else jnp.minimum(high, self.high),
        )

    def _parts(self) -> dict[str, OwnTree]:
        inner = {name: part for name, part in self.law._parts().items() if name != "support"}
        own = {name: getattr(self, name) for name in self.parameters[1:]}
        return (
            {f"law's {name}": part for name, part in inner.items()}
            | own
            | {"support": self.support}
        )

    def _standard(self) -> dict[str, WeakDerivative]:
        def at(end: Array, sign: int) -> WeakDerivative:
            c = sign * jnp.exp(self.log_prob(end))
            return WeakDerivative(c, lambda u, v: end, lambda u, v: self.icdf(u))

        return {
            name: at(getattr(self, name), -1 if name == "low" else 1)
            for name in self.parameters[1:]
        }


def _is_open(end: Any) -> bool:
    return end is None or (not is_traced(end) and bool(np.isinf(end).all()))
