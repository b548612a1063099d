"""`uniforms`: what drove one replication."""

import jax.numpy as jnp

from jaxgrad import _arguments
from jaxgrad._estimate import Sampling
from jaxgrad._forms import Form, problem_of
from jaxgrad._task import sampling_scheme
from jaxgrad._trees import Array, PyTree


def uniforms(
    model: Form, theta: PyTree, *, key: Array, index: int = 0, sampling: Sampling = "random"
) -> Array:
    """The `u` of one replication of `estimate`, so that `model(theta, u)` replays it.

    They depend on `key` and `index` alone. `theta` only settles their shape.
    """
    problem, index = problem_of(model, theta), _arguments.whole_number("index", index, least=0)
    scheme = sampling_scheme(sampling, _arguments.key_data(key), problem, index + 1)
    unit, copy = divmod(index, scheme.copies)
    streams = scheme.streams(jnp.full(1, unit, jnp.uint32))
    return streams.block(0, problem.size)[:, copy].reshape(model.shape_at(theta))
