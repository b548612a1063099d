"""`uniforms`: what drove one replication."""

import jax.numpy as jnp

from jaxgrad._common import checks
from jaxgrad._common.settings import lenient
from jaxgrad._common.trees import Array, PyTree
from jaxgrad._estimation.estimate import Sampling
from jaxgrad._forms.base import Form, problem_of
from jaxgrad._running.task import sampling_scheme


@lenient
def uniforms(
    model: Form, theta: PyTree, *, key: Array, index: int = 0, sampling: Sampling = "random"
) -> Array:
    """Give the `u` of one replication of `estimate`, so that `model(theta, u)` replays it.

    They depend on `key` and `index` alone. `theta` only settles their shape.
    """
    problem, index = problem_of(model, theta), checks.whole_number("index", index, least=0)
    scheme = sampling_scheme(sampling, checks.key_data(key), problem, index + 1)
    unit, copy = divmod(index, scheme.copies)
    streams = scheme.streams(jnp.full(1, unit, jnp.uint32))
    return streams.block(0, problem.size)[:, copy].reshape(model.shape_at(theta))
