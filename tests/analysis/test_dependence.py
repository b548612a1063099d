import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxgrad._analysis.dependence import depends_on, moves_along


def several(x, y):
    return [x * y, jnp.floor(x), lax.stop_gradient(x), lax.cond(x > 0, lambda: y, lambda: -y), y]


def test_a_value_may_depend_on_what_gives_it_no_derivative():
    assert depends_on(several, 1.0, 2.0) == [True, True, True, True, False]
    assert depends_on(several, 1.0, 2.0, through="derivatives") == [True] + [False] * 4


def test_entries_are_told_apart():
    found = depends_on(lambda x, y: jnp.stack([y, x * y, 0 * x]), 1.0, 2.0, through="entries")
    np.testing.assert_array_equal(found, [False, True, False])


def test_a_derivative_is_followed_through_any_number_of_steps():
    def shift(theta, state):
        return (theta, *state[:-2], state[-1]), state

    assert moves_along(lambda theta: (0.0,) * 6, shift, 1.0) == (True,) * 5 + (False,)
