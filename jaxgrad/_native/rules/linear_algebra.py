"""Rules for the factorisation and the solve that a multivariate normal needs, written in JAX."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxgrad._native.operation import Operation, Rule
from jaxgrad._native.tensors import Tensor


def _factor(matrix: Array) -> Array:
    """Find the Cholesky factor column by column. It is NaN if the matrix is not definite."""
    rows = jnp.arange(len(matrix))

    def column(factor: Array, j: Array) -> tuple[Array, None]:
        rest = matrix[:, j] - factor @ factor[j]
        return factor.at[:, j].set(jnp.where(rows >= j, rest / jnp.sqrt(rest[j]), 0)), None

    factor = lax.scan(column, jnp.zeros_like(matrix), rows)[0]
    return jnp.where((jnp.diagonal(factor) > 0).all(), factor, jnp.tril(matrix * jnp.nan))


def _cholesky(op: Operation, matrix: Tensor) -> list[Tensor]:
    return op.expand(jnp.vectorize(_factor, signature="(n,n)->(n,n)"), matrix)


def _triangular_solve(op: Operation, matrix: Tensor, sides: Tensor) -> list[Tensor]:
    is_transposed = op["transpose_a"] == op["left_side"]
    is_lower = op["lower"] != is_transposed

    def solve(a: Array, b: Array) -> Array:
        a, b = a.T if is_transposed else a, b if op["left_side"] else b.T
        rows = jnp.arange(len(a))

        def substitute(x: Array, i: Array) -> tuple[Array, None]:
            rest = b[i] - jnp.where(rows < i if is_lower else rows > i, a[i], 0) @ x
            return x.at[i].set(rest if op["unit_diagonal"] else rest / a[i, i]), None

        x = lax.scan(substitute, jnp.zeros_like(b), rows, reverse=not is_lower)[0]
        return x if op["left_side"] else x.T

    for _ in matrix.shape[2:]:
        solve = jax.vmap(solve)
    return op.expand(solve, matrix, sides)


RULES: dict[str, Rule] = {"cholesky": _cholesky, "triangular_solve": _triangular_solve}
