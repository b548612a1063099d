"""The standard normal quantile, by Wichura's algorithm AS 241 (1988), good to 1e-16.

It is several times as fast as `jax.scipy.special.ndtri` on a CPU, for it takes one logarithm, which
vectorises, and one division. The native kernel knows the function by its name, and takes a shorter
formula for all but the tails.
"""

import math

import jax
import jax.numpy as jnp

from jaxgrad._common.polynomials import polynomial
from jaxgrad._common.trees import Array
from jaxgrad._ir.fusion import computed_once
from jaxgrad.dist._special import negative_log

# Numerators and denominators, lowest power first: for the centre, the tail and the far tail.
# fmt: off
_RATIONALS = (
    (
        (3.3871328727963665, 133.14166789178438, 1971.5909503065513,
         13731.69376550946, 45921.95393154987, 67265.7709270087,
         33430.57558358813, 2509.0809287301227),
        (1.0, 42.31333070160091, 687.1870074920579,
         5394.196021424751, 21213.794301586597, 39307.89580009271,
         28729.085735721943, 5226.495278852854),
    ),
    (
        (1.4234371107496835, 4.630337846156546, 5.769497221460691,
         3.6478483247632045, 1.2704582524523684, 0.2417807251774506,
         0.022723844989269184, 0.0007745450142783414),
        (1.0, 2.053191626637759, 1.6763848301838038,
         0.6897673349851, 0.14810397642748008, 0.015198666563616457,
         0.0005475938084995345, 1.0507500716444169e-09),
    ),
    (
        (6.657904643501103, 5.463784911164114, 1.7848265399172913,
         0.29656057182850487, 0.026532189526576124, 0.0012426609473880784,
         2.7115555687434876e-05, 2.0103343992922881e-07),
        (1.0, 0.599832206555888, 0.1369298809227358,
         0.014875361290850615, 0.0007868691311456133, 1.8463183175100548e-05,
         1.421511758316446e-07, 2.0442631033899397e-15),
    ),
)
# fmt: on


@jax.custom_jvp
@jax.jit
def normal_quantile(u: Array) -> Array:
    """Compute the standard normal quantile, by a rational function in each of three ranges."""
    offset, tail = u - 0.5, jnp.minimum(u, 1 - u)
    r = computed_once(jnp.sqrt(negative_log(tail, tail - 1)))
    arguments = 0.180625 - offset**2, r - 1.6, r - 5
    centre, near, far = (
        [polynomial(c, x) for c in pair] for pair, x in zip(_RATIONALS, arguments, strict=True)
    )
    central = jnp.abs(offset) <= 0.425
    top, bottom = (
        jnp.where(central, c, jnp.where(r <= 5, n, f))
        for c, n, f in zip(centre, near, far, strict=True)
    )
    top = jnp.where(tail == 0, jnp.inf, top) * jnp.where(central, offset, jnp.sign(offset))
    return computed_once(top / jnp.where(tail == 0, 1, bottom))


normal_quantile.defjvps(lambda du, z, u: du * math.sqrt(2 * math.pi) * jnp.exp(z**2 / 2))
