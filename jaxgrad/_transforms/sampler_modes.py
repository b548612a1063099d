"""Reads the precise and the approximate modes of JAX's samplers as their ordinary ones.

`normal(key, mode="high")` makes its number from bits by integer arithmetic, in which no law can be
recognised. It aims at the same law as `normal(key)`, so a call of that takes its place.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp

from jaxgrad._common.trees import Array
from jaxgrad._ir import walker
from jaxgrad._ir.location import is_library_function
from jaxgrad._ir.walker import Body, Equation

# For each function of JAX: an operation that only its ordinary mode has, and that mode.
_ORDINARY: dict[str, tuple[str, Callable[..., Array]]] = {
    "_normal_real": ("erf_inv", jax.random.normal),
    "_truncated_normal": ("erf_inv", jax.random.truncated_normal),
    "_gumbel": ("", functools.partial(jax.random.gumbel, mode="low")),
    "_poisson_approx": ("random_poisson", jax.random.poisson),
}


def ordinary(equation: Equation) -> Body | None:
    """Give a jaxpr of the ordinary sampler, if the equation calls one in another mode."""
    if equation.primitive.name not in walker.CALLS or len(equation.outvars) != 1:
        return None
    (body,), result = walker.bodies(equation), equation.outvars[0].aval
    mark, sampler = _ORDINARY.get(body.jaxpr.debug_info.func_name, ("", None))
    if not (sampler and is_library_function(body)):
        return None
    is_ordinary = walker.uses(body.jaxpr, mark) if mark else not walker.uses(body.jaxpr, "log1p")
    key, *parameters = avals = [v.aval for v in equation.invars]
    if is_ordinary or not _has_a_key_for_each_draw(body, key, parameters, result):
        return None

    def draw(key: Array, *parameters: Array) -> Array:
        one = functools.partial(sampler, shape=result.shape[key.ndim :], dtype=result.dtype)
        whole = [jnp.broadcast_to(x, result.shape) for x in parameters]
        return functools.reduce(lambda f, _: jax.vmap(f), key.shape, one)(key, *whole)

    return walker.opened(jax.make_jaxpr(draw)(*avals))


def _has_a_key_for_each_draw(
    body: Body, key: Array, parameters: list[Array], result: Array
) -> bool:
    """Tell whether the draws have keys of their own, and parameters that line up with them.

    Under `vmap`, either may fail.
    """
    bits = (e for e in walker.equations(body.jaxpr) if e.primitive.name == "random_bits")
    count = sum(v.aval.size for equation in bits for v in equation.outvars)
    are_aligned = not key.shape or all(x.shape in ((), result.shape) for x in parameters)
    return are_aligned and count >= result.size and result.shape[: key.ndim] == key.shape
