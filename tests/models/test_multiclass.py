"""The scheduled network, against its Markov chain on a grid of queue lengths."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxgrad as jg
from jaxgrad import models
from testbed import control
from tests.helpers import KEY, assert_grad, assert_near

UNTIL, ROOM, FASTEST = 6.0, 12, 5.0
ROUTES = np.array([[0, 0.8, 0], [0, 0, 0.3], [0, 0, 0.1]])
NETWORK = {"arrivals": [0.4, 0, 0.5], "rates": [2.0, 1.0, 1.2], "servers": ["a", "b", "a"]}


def exact(policy, theta, holding):
    """The mean cost by uniformisation. The queues hardly ever reach the edge of the grid."""
    queues = np.moveaxis(np.indices((ROOM,) * 3), 0, -1).astype(float)
    logits = jnp.vectorize(lambda q: policy(theta, q), signature="(3)->(3)")(queues)
    first, second, third = np.moveaxis(queues > 0, -1, 0)
    share = jnp.where(first & third, jax.nn.sigmoid(logits[..., 0] - logits[..., 2]), first)
    efforts = share, second, (1 - share) * third

    def jump(chances, _):
        moved = chances
        for k, effort in enumerate(efforts):
            joining, done = chances * NETWORK["arrivals"][k], chances * effort * NETWORK["rates"][k]
            left = jnp.roll(done, -1, k)
            onward = sum(p * (jnp.roll(left, 1, j) - left) for j, p in enumerate(ROUTES[k]))
            moved += (jnp.roll(joining, 1, k) - joining + left + onward - done) / FASTEST
        return moved, (chances * (queues * holding(theta)).sum(-1)).sum()

    costs = jax.lax.scan(jump, jnp.zeros((ROOM,) * 3).at[0, 0, 0].set(1), length=80)[1]
    return costs @ stats.poisson.sf(np.arange(80), FASTEST * UNTIL) / FASTEST / UNTIL


CASES = {
    "few": (lambda t, q: t * q, np.array([0.5, 0.0, -0.3]), lambda t: np.array([1, 2.0, 1])),
    "neural": (control.scheduler, control.first_weights(3, 8, 3), lambda t: np.array([1, 2.0, 1])),
    "moving costs": (control.scheduler, control.first_weights(3, 8, 3), lambda t: 2 + t[1][1]),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", list(CASES))
def test_the_gradient_in_a_policy_is_that_of_the_markov_chain(name, pairs_always):
    policy, theta, holding = CASES[name]
    model = models.multiclass_network(
        policy, **NETWORK, routes=ROUTES, holding=holding, until=UNTIL
    )
    est = jg.estimate(model, theta, key=KEY, n=100_000)
    value, slope = jax.value_and_grad(lambda theta: exact(policy, theta, holding))(theta)
    assert_near(est.value, est.value_stderr, value, within=0.01)
    assert_grad(est, slope, within=0.003)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"routes": {0: 3}}, "classes from 0 to 2"),
        ({"routes": np.ones((3, 3))}, "add up to 1 at most"),
        ({"rates": [1, 2]}, "rates must be one number, or one for each of the 3"),
        ({"arrivals": [1, -1, 0]}, "arrivals must be 0 or more"),
        ({"arrivals": 0}, "No class has arrivals"),
        ({"policy": lambda theta, queues: queues[:2]}, "a logit for each of the 3 classes"),
    ],
)
def test_a_bad_network_is_named(change, words):
    good = NETWORK | {"policy": lambda t, q: t * q, "routes": {}, "holding": 1, "until": 1.0}
    with pytest.raises(ValueError, match=words):
        jg.estimate(models.multiclass_network(**good | change), 1.0, key=KEY, n=8)


def test_competing_clocks_need_an_array_of_rates():
    with pytest.raises(TypeError, match="array as rate="):
        jg.Clock(rate=1.0, competing=True)


@pytest.mark.long
@pytest.mark.heavy
def test_a_policy_is_trained_to_the_optimum_of_the_criss_cross_network():
    instance = next(i for i in control.instances() if "0.6 and service at 1.0" in i.name)
    assert "missed" not in control.row(instance)
