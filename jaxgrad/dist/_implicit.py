"""Gamma and beta laws, whose quantiles are solved for and differentiated implicitly.

Both are log-concave once the support is stretched to the whole line, by a log or a logit. So the
log of either tail is concave there, and Newton's method on it converges from any start.
Halley's correction, which is kept small, spares it about half of its steps.
"""

import functools
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jax.lax import stop_gradient
from jax.scipy import special

from jaxgrad._common.trees import Array, ArrayLike, Numbers, select, sum_of, with_leaves
from jaxgrad.dist._base import Continuous, Rule, WeakDerivative, by_precision, positive
from jaxgrad.dist._hahn_jordan import split_at
from jaxgrad.dist._incomplete import beta_tail, gamma_tail, log_beta_density
from jaxgrad.dist._lifetimes import scale_or_rate
from jaxgrad.dist._normal_quantile import normal_quantile
from jaxgrad.dist._saddle import Point, complement, log_beta_kernel, log_gamma_kernel
from jaxgrad.dist._shared import interpolated
from jaxgrad.dist._special import halley, real, slopes_of, unit_exponential


def _tail_step(tail: Array, target: Array, log_density: Array, bend: Array, unit: Array) -> Array:
    """Take Halley's step on the log of a rising tail, kept short while the tail underflows.

    `bend` is the slope of the log of the density. Far from the root the step is nearly Newton's.
    """
    reach = jnp.exp(jnp.log(tail) - log_density)  # This is 1 over the slope of the tail's log.
    gap = jnp.log(target / tail)
    step = gap * reach / (1 + jnp.clip(gap * (bend * reach - 1) / 2, -0.3, 0.3))
    return jnp.clip(jnp.where(tail > 0, step, unit), -8 * unit, 8 * unit)


def _unit(shape: Array) -> Array:
    """Give the spread on the stretched line, if that is below 1."""
    return jax.lax.rsqrt(jnp.maximum(shape, 1))


def _floor(like: Array) -> float:
    """Give the log of the least draw. Below it a tail is a plain power, which needs no solving."""
    return float(np.log(jnp.finfo(like.dtype).tiny) + 10)


def _at_ends(u: Array, x: Array, top: float) -> Array:
    return jnp.where(u <= 0, 0, jnp.where(u >= 1, top, x))


def shape_rule(name: str, shape: Array) -> Rule:
    """Make the rule that a shape lies in the range where this precision's quantile is accurate."""
    (least, most), remedy = by_precision((1e-3, 1e7), (1e-6, 1e12))
    return Rule(
        name,
        shape,
        (shape >= least * 0.999) & (shape <= most),
        f"from {least:g} to {most:g}{remedy}",
    )


@jax.jit
def _solve_gamma(a: Array, u: Array) -> Point:
    side = jnp.where(u > 0.5, -1, 1).astype(u.dtype)
    centre = jnp.maximum(a, 1)  # It solves for the log of x over this.
    floor = _floor(u) - jnp.log(centre)
    # This is Wilson and Hilferty's approximation.
    cube_root = 1 - 1 / (9 * a) + normal_quantile(u) / (3 * jnp.sqrt(a))
    # This is a lower bound.
    near_zero = (jnp.log(u) + special.gammaln(a + 1)) / a - jnp.log(centre)
    start = jnp.maximum(near_zero, jnp.log(a / centre * jnp.maximum(cube_root, 0) ** 3))

    def step(y: Array) -> Array:
        x = centre * jnp.exp(y)
        tail, log_density = gamma_tail(side, a, x), log_gamma_kernel(a, Point.at(x))
        change = _tail_step(tail, jnp.minimum(u, 1 - u), log_density, side * (a - x), _unit(a))
        return jnp.clip(side * change, floor - y, 1)

    y = halley(step, jnp.maximum(start, floor), _unit(a))
    return Point(centre * jnp.exp(y), jnp.where(near_zero < floor, near_zero, y) + jnp.log(centre))


def _log_gamma(shapes: tuple[Array, ...], u: Array, moving: tuple[int, ...]) -> list[Array]:
    """Give the log of the quantile over `a` and, if `a` moves, the slope of the quantile's log."""
    (a,), x = shapes, _solve_gamma(*shapes, u).x
    if not moving:
        return [jnp.log(x / a)]
    density = jnp.exp(log_gamma_kernel(a, Point.at(x)))
    return [jnp.log(x / a), -slopes_of(lambda a: gamma_tail(1.0, a, x), a)[1][0] / density]


@jax.custom_jvp
def _gamma_quantile(a: Array, u: Array) -> Array:
    return _at_ends(u, a * jnp.exp(*interpolated(_log_gamma, (a,), u)), np.inf)


@functools.partial(_gamma_quantile.defjvp, symbolic_zeros=True)
def _gamma_quantile_jvp(primals: tuple[Array, ...], dots: tuple[Array, ...]) -> tuple[Array, Array]:
    (a, u), (a_moves, u_moves) = primals, (not isinstance(dot, SymbolicZero) for dot in dots)
    log, *slope = interpolated(_log_gamma, (a,), u, (0,) * a_moves)
    x = a * jnp.exp(log)
    terms = [dots[0] * (x * slope[0])] if a_moves else []
    if u_moves:
        terms.append(dots[1] * jnp.exp(jnp.log(x) - log_gamma_kernel(a, Point.at(x))))
    return _at_ends(u, x, np.inf), sum_of(terms)


@jax.jit
def solve_beta(a: Array, b: Array, u: Array) -> tuple[Point, Point]:
    """Give the quantile, and 1 less it."""
    flipped = u > beta_tail(1.0, a, b, *real([0.5, 0.5]))  # Solve for the smaller of the two.
    a, b, below, above = select(flipped, (b, a, 1 - u, u), (a, b, u, 1 - u))
    side, least = jnp.where(below > 0.5, -1, 1).astype(u.dtype), jnp.minimum(a, b)
    odds = jnp.minimum(jnp.maximum(a, 1) / b, 1)  # It solves for the log of the odds over these.
    floor, ceiling = _floor(u) - jnp.log(odds), -jnp.log(odds)
    some = jnp.minimum(a / (a + b), 0.5)
    log_beta = (
        a * jnp.log(some)
        + b * jnp.log1p(-some)
        - log_beta_kernel(a, b, Point.at(some), complement(some))
    )
    near_zero = (jnp.log(below * a) + log_beta) / a - jnp.log(odds)
    z = jnp.where(flipped, -1, 1) * normal_quantile(u)
    skew = (1 / b - 1 / a) * (z**2 + 2) / 6  # This is the skew of the logit, by Cornish and Fisher.
    near_normal = jnp.log(a / b / odds) + z * jnp.sqrt(1 / a + 1 / b) + jnp.where(b > 1, skew, 0)
    start = jnp.maximum(near_zero, jnp.where(a > 1, jnp.minimum(near_normal, 3), floor))

    def both(y: Array) -> tuple[Point, Point]:
        x = odds * jnp.exp(y) / (1 + odds * jnp.exp(y))
        return Point.at(x), complement(x)

    def step(y: Array) -> Array:
        x, rest = both(y)
        tail, log_density = beta_tail(side, a, b, x.x, rest.x), log_beta_density(a, b, x.x, rest.x)
        bend = side * (a * rest.x - b * x.x)
        change = _tail_step(tail, jnp.minimum(below, above), log_density, bend, _unit(least))
        return jnp.clip(side * change, floor - y, jnp.minimum(ceiling - y, 1))

    x, rest = both(halley(step, jnp.clip(start, floor, ceiling), _unit(least)))
    x = x._replace(log=jnp.where(near_zero < floor, near_zero + jnp.log(odds), x.log))
    return select(flipped, (rest, x), (x, rest))


def _below_one(x: Array) -> Array:
    return jnp.minimum(x, 1 - jnp.finfo(x.dtype).epsneg)


def _odds(shapes: tuple[Array, ...], u: Array, moving: tuple[int, ...]) -> list[Array]:
    """Give the log of the quantile's odds over `a / b`, and its logit's slope in some shapes."""
    (a, b), (x, y) = shapes, solve_beta(*shapes, u)
    density = jnp.exp(log_beta_density(a, b, x.x, y.x))

    def cdf(*moved: Array) -> Array:
        return beta_tail(1.0, *with_leaves(shapes, dict(zip(moving, moved, strict=True))), x.x, y.x)

    log = jnp.log(x.x / y.x * (b / a))
    log = jnp.where(jnp.isfinite(log), log, jnp.log(x.x) - jnp.log(y.x) + jnp.log(b / a))
    return [log, *(-flow / density for flow in slopes_of(cdf, *(shapes[i] for i in moving))[1])]


def _from_odds(a: Array, b: Array, log: Array) -> tuple[Array, Array]:
    """Give the quantile, and 1 less it."""
    lesser = jnp.exp(-jnp.abs(log))
    x, y = jnp.where(log < 0, a * lesser, a), jnp.where(log < 0, b, b * lesser)
    return x / (x + y), y / (x + y)


@jax.custom_jvp
def _beta_quantile(a: Array, b: Array, u: Array) -> Array:
    return _at_ends(u, _below_one(_from_odds(a, b, interpolated(_odds, (a, b), u)[0])[0]), 1.0)


@functools.partial(_beta_quantile.defjvp, symbolic_zeros=True)
def _beta_quantile_jvp(primals: tuple[Array, ...], dots: tuple[Array, ...]) -> tuple[Array, Array]:
    a, b, u = primals
    moving = tuple(i for i in (0, 1) if not isinstance(dots[i], SymbolicZero))
    log, *slopes = interpolated(_odds, (a, b), u, moving)
    x, y = _from_odds(a, b, log)
    terms = [dots[i] * (x * y * slope) for i, slope in zip(moving, slopes, strict=True)]
    if not isinstance(dots[2], SymbolicZero):
        terms.append(dots[2] * (x * y * jnp.exp(-log_beta_kernel(a, b, Point.at(x), Point.at(y)))))
    return _at_ends(u, _below_one(x), 1.0), sum_of(terms)


class Gamma(Continuous):
    """The gamma law with shape `concentration`, and either a `scale` or a `rate`."""

    _is_implicit = True
    parameters = ("concentration", "scale")
    concentration: Array
    scale: Array

    def __init__(
        self,
        concentration: Numbers,
        *,
        scale: Numbers | None = None,
        rate: Numbers | None = None,
    ) -> None:
        self._by_rate = rate is not None
        self._set(concentration=concentration, scale=scale_or_rate("Gamma", "scale", scale, rate))

    def _rules(self) -> Iterator[Rule]:
        yield shape_rule("concentration", self.concentration)
        yield positive("rate", 1 / self.scale) if self._by_rate else positive("scale", self.scale)

    def icdf(self, u: Array) -> Array:
        return self.scale * _gamma_quantile(self.concentration, real(u))

    def cdf(self, x: ArrayLike) -> Array:
        z = jnp.where(x <= 0, 1, x) / self.scale
        return jnp.where(x <= 0, 0, gamma_tail(1.0, self.concentration, z))

    def sf(self, x: ArrayLike) -> Array:
        z = jnp.where(x <= 0, 1, x) / self.scale
        return jnp.where(x <= 0, 1, gamma_tail(-1.0, self.concentration, z))

    def log_prob(self, x: Array) -> Array:
        inside, a = x > 0, self.concentration
        log_density = self._log_likelihood(Point.at(jnp.where(inside, x, 1.0)))
        at_zero = jnp.where(a == 1, -jnp.log(self.scale), jnp.where(a < 1, np.inf, -np.inf))
        return jnp.where(inside, log_density, jnp.where(x == 0, at_zero, -np.inf))

    def _outcome(self, u: Array) -> Point:
        standard = _solve_gamma(*stop_gradient((self.concentration, real(u))))
        return stop_gradient(Point(self.scale * standard.x, standard.log + jnp.log(self.scale)))

    def _value(self, outcome: Point) -> Array:
        return outcome.x

    def _log_likelihood(self, outcome: Point) -> Array:
        standard = Point(outcome.x / self.scale, outcome.log - jnp.log(self.scale))
        return log_gamma_kernel(self.concentration, standard) - outcome.log

    @property
    def mean(self) -> Array:
        return self.concentration * self.scale

    @property
    def variance(self) -> Array:
        return self.concentration * self.scale**2

    @property
    def support(self) -> tuple[ArrayLike, ArrayLike]:
        return 0.0, np.inf

    def _spread(self) -> Array:
        return jnp.sqrt(self.variance)

    def _standard(self) -> dict[str, WeakDerivative]:
        triple = WeakDerivative(
            self.concentration / self.scale,
            plus=lambda u, v: self.icdf(u) + self.scale * unit_exponential(v),
            minus=lambda u, v: self.icdf(u),
        )
        return {"scale": triple}

    def _hahn_jordan(self) -> dict[str, WeakDerivative]:
        reach = self.mean + 10 * self._spread() + 50 * self.scale
        return {"scale": split_at(self, "scale", self.mean, reach)}


class Beta(Continuous):
    """On (0, 1), with density `x ** (concentration1 - 1) * (1 - x) ** (concentration0 - 1)`."""

    _is_implicit = True
    parameters = ("concentration1", "concentration0")
    concentration1: Array
    concentration0: Array

    def __init__(self, concentration1: Numbers, concentration0: Numbers) -> None:
        self._set(concentration1=concentration1, concentration0=concentration0)

    def _rules(self) -> Iterator[Rule]:
        yield shape_rule("concentration1", self.concentration1)
        yield shape_rule("concentration0", self.concentration0)

    def icdf(self, u: Array) -> Array:
        return _beta_quantile(self.concentration1, self.concentration0, real(u))

    def _tail(self, side: float, x: ArrayLike) -> Array:
        x = real(x)
        return beta_tail(side, self.concentration1, self.concentration0, x, 1 - x)

    def cdf(self, x: ArrayLike) -> Array:
        return jnp.where(x < 0, 0, jnp.where(x > 1, 1, self._tail(1.0, x)))

    def sf(self, x: ArrayLike) -> Array:
        return jnp.where(x < 0, 1, jnp.where(x > 1, 0, self._tail(-1.0, x)))

    def log_prob(self, x: Array) -> Array:
        inside, a, b = (x > 0) & (x < 1), self.concentration1, self.concentration0
        safe = real(jnp.where(inside, x, 0.5))
        near, far = jnp.where(x == 0, a, b), jnp.where(x == 0, b, a)
        at_an_end = jnp.where(near == 1, jnp.log(far), jnp.where(near < 1, np.inf, -np.inf))
        elsewhere = jnp.where((x == 0) | (x == 1), at_an_end, -np.inf)
        return jnp.where(
            inside, self._log_likelihood((Point.at(safe), complement(safe))), elsewhere
        )

    def _outcome(self, u: Array) -> tuple[Point, Point]:
        return solve_beta(*stop_gradient((self.concentration1, self.concentration0, real(u))))

    def _value(self, outcome: tuple[Point, Point]) -> Array:
        return _below_one(outcome[0].x)

    def _log_likelihood(self, outcome: tuple[Point, Point]) -> Array:
        x, y = outcome
        return log_beta_kernel(self.concentration1, self.concentration0, x, y) - (x.log + y.log)

    @property
    def mean(self) -> Array:
        return self.concentration1 / (self.concentration1 + self.concentration0)

    @property
    def variance(self) -> Array:
        total = self.concentration1 + self.concentration0
        return self.mean * (self.concentration0 / total) / (total + 1)

    @property
    def support(self) -> tuple[ArrayLike, ArrayLike]:
        return 0.0, 1.0

    def _spread(self) -> Array:
        return jnp.sqrt(self.variance)
