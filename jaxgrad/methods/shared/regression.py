"""A control variate for likelihood ratios: what the scores themselves predict of the output.

A run's score is a sum of increments s_j, each with mean zero given the past. The estimator
multiplies each s_i by the costs, and most of its noise comes from the costs that *other* increments
caused. A regression on pilot runs finds coefficients b with `output ~ mean + b . score`. The sum of
`s_i * (b . s_j)` over i != j has mean zero for any b, and so it may be subtracted.

For example, the count N of a Poisson process is `mean + rate * score` exactly. The estimator
`score * (N - mean)` then becomes about `N / rate`, whose variance is smaller by twice the mean.

The score of a rare outcome only drifts a little in the runs that miss the outcome. A regression
would scale that drift up to the size of the output. The control variate would then have mean zero
only through runs that are too rare to occur, and would spoil every entry of the gradient. So a
score is used only if the pilot shows a fair share of its true variance, the Fisher information.
"""

import jax
import jax.numpy as jnp
from jax.scipy.linalg import cho_solve

from jaxgrad._common.trees import Array

MOST_PARAMETERS = 8  # A pilot's few runs can fit the coefficients of so many parameters.
_RIDGE = 1e-3  # The ridge deals with scores that are 0, or that repeat each other.
_LEAST_SHOWN = 0.25  # A score's variance in the pilot must reach this share of its information.


def regressed(outputs: Array, scores: Array, information: Array) -> tuple[Array, Array]:
    """Estimate each output's mean and its coefficients from some runs.

    Args:
        outputs: An array of shape (outputs, runs).
        scores: An array of shape (parameters, outputs, runs), with the score up to each output.
        information: A like array, whose mean over the runs is at most the score's true variance.

    Returns:
        The means, and the coefficients with shape (parameters, outputs).
    """
    is_shown = scores.var(-1) >= _LEAST_SHOWN * information.mean(-1)
    scores = jnp.where(is_shown[..., None], scores, 0)
    finite = (jnp.where(jnp.isfinite(x), x, 0) for x in (outputs, scores))
    return jax.vmap(_regressed, (0, 1), (0, 1))(*finite)


def _regressed(output: Array, scores: Array) -> tuple[Array, Array]:
    """Regress outputs on scores, shrunk by the share that chance explains (James and Stein)."""
    (size, runs), y = scores.shape, output - output.mean()
    x = scores - scores.mean(1, keepdims=True)
    lengths = jnp.sqrt((x**2).sum(1))
    units = jnp.where(lengths > 0, 1 / lengths, 0)
    x *= units[:, None]
    gram, along = (x[:, None] * x).sum(-1) + _RIDGE * jnp.eye(size), (x * y).sum(1)
    fit = cho_solve((jnp.linalg.cholesky(gram), True), along)
    explained = (fit * along).sum()
    by_chance = ((y**2).sum() - explained) * size / (runs - size - 1)
    coefficients = jnp.where(explained > by_chance, fit * units * (1 - by_chance / explained), 0)
    return output.mean() - (coefficients * scores.mean(1)).sum(), coefficients
