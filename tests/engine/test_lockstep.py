import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxgrad._transforms.batching import vmap_last
from jaxgrad.engine.lockstep import most_of_any_lane


def rounds(needed):
    return lax.while_loop(lambda done: most_of_any_lane(done < needed), lambda done: done + 1, 0)


@pytest.mark.parametrize(
    "batched", [jax.vmap(rounds), lambda x: vmap_last(lambda _, own: rounds(own), (), x, len(x))]
)
def test_every_lane_goes_round_as_often_as_the_slowest(batched):
    np.testing.assert_array_equal(batched(jnp.array([1, 5, 3])), [5, 5, 5])


def test_a_lane_on_its_own_goes_at_its_own_pace():
    assert jax.jit(rounds)(3) == 3
