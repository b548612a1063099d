"""Laws of a vector whose entries depend on each other. The vector is the last axis."""

import math
from collections.abc import Iterator
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jax.scipy import linalg, special

from jaxgrad._common.trees import Array, ArrayLike, Numbers, is_traced
from jaxgrad.dist._base import Continuous, Distribution, Rule, by_precision, finite
from jaxgrad.dist._implicit import Gamma, shape_rule
from jaxgrad.dist._normal_quantile import normal_quantile
from jaxgrad.dist._special import coarseness, real, xlogy


class Composite(Distribution):
    """A law in which one uniform does not stand for one element, so levels are of uniforms."""

    _is_opaque = True


class _Joint(Composite, Continuous):
    _event_axes = 1

    def cdf(self, x: ArrayLike) -> Array:
        raise NotImplementedError(f"{type(self).__name__} has no cdf.")


class MultivariateNormal(_Joint):
    """The Gaussian law of a vector, given its covariance or the Cholesky factor of that.

    `icdf` takes a uniform for each entry, which it draws given those before it.
    """

    parameters = ("loc", "scale_tril")
    loc: Array
    scale_tril: Array

    def __init__(
        self,
        loc: Numbers = 0.0,
        covariance_matrix: Numbers | None = None,
        *,
        scale_tril: Numbers | None = None,
    ) -> None:
        if (covariance_matrix is None) == (scale_tril is None):
            raise TypeError(
                "MultivariateNormal takes exactly one of covariance_matrix= and scale_tril=."
            )
        matrix = real(covariance_matrix if scale_tril is None else scale_tril)
        size = matrix.shape[-1:]
        is_square = matrix.ndim >= 2 and matrix.shape[-2:-1] == size
        if not (is_square and np.shape(loc)[-1:] in ((), (1,), size)):
            raise ValueError(
                "MultivariateNormal needs a square matrix, and a loc of its size, but their shapes "
                f"are {matrix.shape} and {np.shape(loc)}."
            )
        must_be_symmetric = scale_tril is None and not is_traced(matrix)
        if must_be_symmetric and not np.allclose(matrix, matrix.mT, rtol=1e-4):
            raise ValueError("MultivariateNormal: covariance_matrix must be symmetric.")
        self._set(
            loc=loc,
            scale_tril=jnp.linalg.cholesky(matrix) if scale_tril is None else jnp.tril(matrix),
        )

    def _check_shapes(self) -> None:
        self.loc = self.loc + np.zeros(self.shape, self.loc.dtype)

    def _rules(self) -> Iterator[Rule]:
        yield finite("loc", self.loc)
        diagonal = self.scale_tril.diagonal(0, -2, -1)
        yield Rule("the matrix", diagonal, cast(Array, abs(diagonal)) > 0, "positive definite")

    @property
    def shape(self) -> tuple[int, ...]:
        return np.broadcast_shapes(self.loc.shape, self.scale_tril.shape[:-1])

    def _expand(self, shape: tuple[int, ...]) -> Distribution:
        return self._replace(loc=jnp.broadcast_to(self.loc, shape))

    def icdf(self, u: Array) -> Array:
        z, size = normal_quantile(real(u) + jnp.zeros(self.shape)), self.shape[-1]
        if size > 16:
            return self.loc + (self.scale_tril * z[..., None, :]).sum(-1)
        # Written out, it shows that an entry reads no later uniform, so that levels can be derived.
        rows = (
            sum(self.scale_tril[..., i, j] * z[..., j] for j in range(i + 1)) for i in range(size)
        )
        return self.loc + jnp.stack(list(rows), -1)

    def log_prob(self, x: Array) -> Array:
        solve = jnp.vectorize(
            lambda a, b: linalg.solve_triangular(a, b, lower=True), signature="(k,k),(k)->(k)"
        )
        z = solve(self.scale_tril, real(x) - self.loc)
        diagonal = self.scale_tril.diagonal(0, -2, -1)
        return -((z**2 + math.log(2 * math.pi)) / 2 + jnp.log(jnp.abs(diagonal))).sum(-1)

    @property
    def mean(self) -> Array:
        return self.loc

    @property
    def variance(self) -> Array:
        return jnp.broadcast_to((self.scale_tril**2).sum(-1), self.shape)

    @property
    def support(self) -> tuple[ArrayLike, ArrayLike]:
        return -np.inf, np.inf

    def _is_blurred(self) -> Array:
        return (
            jnp.abs(self.scale_tril.diagonal(0, -2, -1)) < coarseness() * jnp.abs(self.loc)
        ).any(-1)


class Dirichlet(_Joint):
    """The law of shares that add up to 1. `icdf` takes a uniform for each, for a gamma draw."""

    parameters = ("concentration",)
    concentration: Array

    def __init__(self, concentration: Numbers) -> None:
        self._set(concentration=concentration)

    def _check_shapes(self) -> None:
        if self.concentration.shape[-1:] < (2,):
            raise ValueError(
                "Dirichlet needs two or more concentrations along the last axis, but their shape "
                f"is {self.concentration.shape}."
            )

    def _rules(self) -> Iterator[Rule]:
        yield shape_rule("concentration", self.concentration)
        (least, remedy), total = by_precision(0.2, 0.025), self.concentration.sum(-1)
        yield Rule("the sum of concentration", total, total >= least, f"at least {least}{remedy}")

    @property
    def shape(self) -> tuple[int, ...]:
        return self.concentration.shape

    def _expand(self, shape: tuple[int, ...]) -> Distribution:
        return self._replace(concentration=jnp.broadcast_to(self.concentration, shape))

    @property
    def _gammas(self) -> Gamma:
        return Gamma(self.concentration, scale=1.0)

    def icdf(self, u: Array) -> Array:
        parts = self._gammas.icdf(u)
        return parts / parts.sum(-1, keepdims=True)

    def _outcome(self, u: Array) -> Array:
        """Give the logs of the shares, which underflow later than the shares do."""
        return stop_gradient(jax.nn.log_softmax(self._gammas._outcome(u).log))

    def _value(self, outcome: Array) -> Array:
        return jnp.exp(outcome)

    def _log_likelihood(self, outcome: Array) -> Array:
        return ((self.concentration - 1) * outcome).sum(-1) - self._log_beta

    def log_prob(self, x: Array) -> Array:
        inside = (real(x) >= 0).all(-1) & (jnp.abs(real(x).sum(-1) - 1) < 1e-4)
        return jnp.where(
            inside, xlogy(self.concentration - 1, real(x)).sum(-1) - self._log_beta, -np.inf
        )

    def _is_blurred(self) -> Array:
        return self.concentration.sum(-1) * coarseness() > 0.1

    @property
    def _log_beta(self) -> Array:
        total = self.concentration.sum(-1)
        return special.gammaln(self.concentration).sum(-1) - special.gammaln(total)

    @property
    def mean(self) -> Array:
        return self.concentration / self.concentration.sum(-1, keepdims=True)

    @property
    def variance(self) -> Array:
        return self.mean * (1 - self.mean) / (self.concentration.sum(-1, keepdims=True) + 1)

    @property
    def support(self) -> tuple[ArrayLike, ArrayLike]:
        return 0.0, 1.0
