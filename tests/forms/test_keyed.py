import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import random
from jax.scipy.stats import norm

import jaxgrad as jg
from tests.helpers import KEY, assert_grad, assert_near, flat, slow_but


@pytest.mark.slow
def test_each_replication_has_a_key_of_its_own(precision):
    def fn(theta, key):
        first, second = jax.random.split(key)
        return (theta + jax.random.normal(first)) ** 2 + jax.random.gamma(second, theta)

    model = jg.Keyed(fn)
    assert_grad(jg.estimate(model, 1.0, key=KEY, n=8192), 3, within=0.03)
    assert model(1.0, jg.uniforms(model, 1.0, key=KEY)) == pytest.approx(
        float(jg.estimate(model, 1.0, key=KEY, n=1).value), rel=1e-4
    )


def walk(theta, key):
    """Whether a walk of four normal steps ends above 1, with its keys split as it goes."""

    def step(carry, _):
        key, subkey = random.split(carry[1])
        return (carry[0] + theta + random.normal(subkey), key), None

    return jax.lax.scan(step, (0.0, key), length=4)[0][0] > 1


def either(theta, key):
    first, second = random.split(key)
    branches = (
        (lambda: random.exponential(second) > theta),
        (lambda: random.uniform(second) < theta),
    )
    return jax.lax.cond(random.bernoulli(first, theta), *branches)


PRIZES = np.array([1.0, 5.0, 2.0])
# For each: the function, and its mean.
SAMPLERS = {
    "uniform": (lambda t, key: random.uniform(key, minval=-t, maxval=1) > 0, lambda t: 1 / (1 + t)),
    "bernoulli": (lambda t, key: random.bernoulli(key, t, (3,)).all(), lambda t: t**3),
    "categorical": (
        lambda t, key: jnp.array(PRIZES)[random.categorical(key, t * PRIZES)],
        lambda t: jax.nn.softmax(t * PRIZES) @ PRIZES,
    ),
    "scan": (walk, lambda t: norm.cdf((4 * t - 1) / 2)),
    "choice": (
        lambda t, key: random.choice(key, PRIZES, p=jnp.array([t, 0.3, 0.7 - t])),
        lambda t: t + 1.5 + 2 * (0.7 - t),
    ),
    "gumbel": (lambda t, key: random.gumbel(key) < t, lambda t: jnp.exp(-jnp.exp(-t))),
    "vmap": (
        lambda t, key: (jax.vmap(random.exponential)(random.split(key, 5)) > t).sum(),
        lambda t: 5 * jnp.exp(-t),
    ),
    "cond": (either, lambda t: t * jnp.exp(-t) + (1 - t) * t),
    "a key used twice": (
        lambda t, key: (random.normal(key) > t) & (random.normal(key) > 0),
        norm.sf,
    ),
    "truncated_normal": (
        lambda t, key: random.truncated_normal(key, -1.0, t) > 0,
        lambda t: (norm.cdf(t) - 0.5) / (norm.cdf(t) - norm.cdf(-1)),
    ),
    "laplace": (lambda t, key: t * random.laplace(key) > 1, lambda t: jnp.exp(-1 / t) / 2),
    "beta": (lambda t, key: random.beta(key, t, 2.0), lambda t: t / (t + 2)),
    "dirichlet": (
        lambda t, key: random.dirichlet(key, t + PRIZES)[0],
        lambda t: (t + 1) / (3 * t + 8),
    ),
}


@pytest.mark.parametrize("name", slow_but(SAMPLERS, "categorical", "scan"))
def test_auto_is_unbiased_through_the_samplers(name):
    fn, mean = SAMPLERS[name]
    est = jg.estimate(jg.Keyed(fn), 0.4, key=KEY, n=20_000)
    assert_near(est.value, est.value_stderr, mean(0.4), within=0.02)
    assert_grad(est, jax.grad(mean)(0.4), within=0.03)


def test_a_key_that_is_never_split_gives_the_same_draw_at_each_step():
    def fn(theta, key):
        return jax.lax.scan(lambda x, _: (x + random.normal(key), None), theta, length=3)[0] ** 2

    est = jg.estimate(jg.Keyed(fn), 1.0, key=KEY, n=8192)
    assert_near(est.value, est.value_stderr, 10.0, within=0.2)


def test_a_decision_that_cannot_be_followed_is_a_warning():
    def fn(rate, key):  # the count splits the key that the normal goes on to split
        return random.poisson(key, rate) + random.normal(random.split(key)[1])

    with pytest.warns(jg.BiasWarning, match=r"test_keyed.py.*jax\.random.*FDC"):
        jax.make_jaxpr(jax.grad(jg.expectation(jg.Keyed(fn))))(0.5, KEY)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_a_diffrax_sde():
    import diffrax

    def squared(theta, key):
        noise = diffrax.VirtualBrownianTree(0, 1, tol=2**-6, shape=(), key=key)
        drift = diffrax.ODETerm(lambda t, y, _: -theta["pull"] * y)
        terms = diffrax.MultiTerm(drift, diffrax.ControlTerm(lambda *_: theta["noise"], noise))
        return (
            diffrax.diffeqsolve(terms, diffrax.Euler(), 0, 1, 1 / 16, 1.0, max_steps=16).ys[0] ** 2
        )

    def exact(theta):
        kept = (1 - theta["pull"] / 16) ** 2
        return kept**16 + theta["noise"] ** 2 / 16 * (1 - kept**16) / (1 - kept)

    theta = {"pull": 0.7, "noise": 0.5}
    est = jg.estimate(jg.Keyed(squared), theta, key=KEY, n=4096)
    assert_grad(est, jax.grad(exact)(theta), within=0.02)
    digital = jg.Keyed(lambda theta, key: squared(theta, key) > 1)
    with pytest.warns(jg.BiasWarning, match="test_keyed.py"):
        jax.eval_shape(jax.grad(jg.expectation(digital)), theta, KEY)


@pytest.mark.slow
def test_an_equinox_policy_as_theta():
    import equinox as eqx

    policy, seen = eqx.nn.MLP(2, 3, 4, 1, activation=jnp.tanh, key=KEY), jnp.array([1.0, -0.5])
    model = jg.Keyed(lambda policy, key: jnp.array(PRIZES)[random.categorical(key, policy(seen))])

    def exact(policy):
        return jax.nn.softmax(policy(seen)) @ PRIZES

    est, truth = jg.estimate(model, policy, key=KEY, n=20_000), eqx.filter_grad(exact)(policy)
    assert jax.tree.structure(est.grad) == jax.tree.structure(truth)
    assert_grad(est, truth, within=0.02)
    slope = eqx.filter_jit(eqx.filter_grad(jg.expectation(model, n=20_000)))(policy, KEY)
    np.testing.assert_allclose(flat(slope), flat(est.grad), atol=1e-4)
    best = jg.minimize(model, policy, key=KEY, budget=2000, maximize=True)
    assert exact(best.theta) > 4.8
    assert "theta.layers[0].weight" in repr(best)
