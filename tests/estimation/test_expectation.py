import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxgrad as jg
from jaxgrad import dist, models
from tests.helpers import KEY, assert_grad, assert_near, flat, normal_mean, one_input

RACE = models.race()


@pytest.mark.slow
@pytest.mark.parametrize(
    "method",
    [
        jg.LR(),
        jg.DPA(),
        jg.SPA("left"),
        jg.APA(),
        jg.WD(),
        jg.RPA(),
        jg.FDC(0.1),
        jg.FD(0.1),
        jg.SPSA(0.1),
    ],
    ids=lambda method: type(method).__name__,
)
def test_each_method_is_available_as_a_surrogate_and_an_expectation(method):
    s, n = jg.surrogate(RACE, method), 40_000
    u = jax.random.uniform(KEY, (n, *s.shape), minval=1e-7)
    values, grads = jax.vmap(jax.value_and_grad(s), (None, 0))(1.0, u)
    assert (values == jax.vmap(RACE, (None, 0))(1.0, u)).all()
    assert_near(grads.mean(), grads.std() / n**0.5, -0.25, within=0.02)
    est = jg.estimate(RACE, 1.0, key=KEY, n=n, method=method, check=False)
    assert jax.grad(jg.expectation(RACE, n=n, method=method))(1.0, KEY) == est.grad


@pytest.mark.slow
def test_the_lr_surrogate_is_the_textbook_sample_at_both_orders():
    s, z = jg.surrogate(normal_mean(), jg.LR()), 1.2815516
    assert jax.grad(s)(1.0, jnp.array([0.9])) == pytest.approx((1 + z) * z)
    assert jax.hessian(s)(1.0, jnp.array([0.9])) == pytest.approx((1 + z) * (z**2 - 1), rel=1e-5)


@pytest.mark.slow
def test_a_surrogate_of_a_chain_is_a_model_for_which_ipa_is_right_and_silent():
    stock = models.inventory_level(horizon=6)
    est = jg.estimate(
        jg.surrogate(stock, jg.DPA(slots=1)), stock.theta, key=KEY, n=10_000, method=jg.IPA()
    )
    assert_grad(est, jax.grad(stock.exact)(stock.theta), within=0.01)


def test_a_derivative_that_is_not_available_is_refused():
    f = jg.expectation(normal_mean(), n=4)
    with pytest.raises(jg.NotApplicableError, match="not third"):
        jax.grad(jax.hessian(f))(0.0, KEY)
    with pytest.raises(jg.NotApplicableError, match="none in u"):
        jax.grad(jg.surrogate(normal_mean()), 1)(0.0, jnp.array([0.5]))


def test_a_model_may_close_over_traced_values():
    @jax.jit
    def loss(m, weight):
        return jg.expectation(one_input(lambda m: dist.Normal(m, 1.0), lambda m, x: weight * x))(
            m, KEY
        )

    assert jax.grad(loss)(0.0, 3.0) == 3
    assert jax.grad(loss, 1)(2.0, 3.0) == pytest.approx(loss(2.0, 3.0) / 3)


def test_under_jit_a_refusal_that_depends_on_values_is_a_status_and_a_nan():
    coin = one_input(dist.Bernoulli)
    est = jax.jit(lambda p: jg.estimate(coin, p, key=KEY, n=64, method=jg.LR()))(0.0)
    assert est.status == jg.Status.NOT_APPLICABLE
    assert np.isnan(est.grad)


@pytest.mark.heavy
@pytest.mark.slow
def test_a_neural_policy_learns_inside_a_users_own_loop():
    """Cancelling a noisy state has a price: the best action is -state / 2, at a cost of 1/2."""

    def step(net, state, x):
        action = jnp.tanh(state * net["in"] + net["bias"]) @ net["out"]
        return x["next"], (state + action) ** 2 + action**2

    chain = jg.Chain(lambda net, state: {"next": dist.Normal()}, lambda net: 0.0, step, 8, warmup=1)
    cost, optimizer = jg.expectation(chain, n=32), optax.adam(0.02)

    def update(carry, key):
        net, state = carry
        change, state = optimizer.update(jax.grad(cost)(net, key), state)
        return (optax.apply_updates(net, change), state), None

    net = dict(zip(["in", "bias", "out"], 0.3 * jax.random.normal(KEY, (3, 8)), strict=True))
    (net, _), _ = jax.lax.scan(update, (net, optimizer.init(net)), jax.random.split(KEY, 600))
    est = jg.estimate(chain, net, key=KEY, n=50_000)
    assert 0.5 - 4 * est.value_stderr < est.value < 0.51
    assert np.abs(flat(est.grad)).max() < 0.1
