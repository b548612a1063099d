"""Faults that other gradient libraries have had. Some live with the part that they test."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxgrad as jg
from jaxgrad import dist, models
from tests.helpers import KEY, assert_grad, assert_near, exceedance, flat, normal_mean, one_input


def test_ipa_drops_no_term_in_either_rate():
    queue = models.gg1(lambda r: dist.Exponential(rate=r[0]), lambda r: dist.Exponential(rate=r[1]))
    assert_grad(
        jg.steady_state(queue, [1.5, 3], key=KEY, budget=10**6), [4 / 9, -4 / 9], within=0.01
    )


@pytest.mark.parametrize("extra", [0, 10])
@pytest.mark.slow
def test_a_jump_is_right_when_declared_and_a_warning_when_not(extra):
    declared = exceedance(extra, jumps=lambda m, x: {"x": 0.5})
    assert_grad(jg.estimate(declared, 0.0, key=KEY, n=1000), 0.3520653 + extra, within=1e-6)
    undeclared = exceedance(extra, jumps=False)
    for m in (0.0, 1e-3):
        with pytest.warns(jg.BiasWarning, match="jumps in theta.*jumps="):
            jg.estimate(undeclared, m, key=KEY, n=1000)
    assert jg.estimate(undeclared, 0.0, key=KEY, n=1000, check=False).grad == extra


def test_discrete_draws_pass_a_gradient_also_at_probabilities_0_and_1():
    model = one_input(lambda p: dist.Bernoulli(p).expand(100), lambda p, x: x.sum())
    for p in (0.3, 0, 1):
        assert_grad(jg.estimate(model, p, key=KEY, n=256), 100, within=1e-4)
    with pytest.raises(jg.NotApplicableError, match="'x' is at 0 or 1"):
        jg.estimate(model, 0.0, key=KEY, n=256, method=jg.LR())
    with pytest.warns(jg.BiasWarning, match="probabilities of 'x'"):
        jax.jit(jax.grad(jg.expectation(model, method=jg.IPA())))(0.3, KEY)


@pytest.mark.slow
def test_a_second_derivative_through_a_kink_is_never_zero():
    def call(spot, u):
        return np.exp(-0.05) * jnp.maximum(
            spot * jnp.exp(0.03 + 0.2 * dist.Normal().icdf(u)) - 100, 0
        )

    model = jg.Simulator(call, shape=())
    for method in (jg.Auto(), jg.IPA()):
        est = jg.estimate(model, 100, key=KEY, n=200_000, order=2, method=method)
        assert_grad(est, 0.636831, within=0.002)
        assert_near(est.hessian, est.hessian_stderr, 0.018762, within=3e-4)
        mean = jg.expectation(model, n=200_000, method=method)
        assert jax.hessian(mean)(100.0, KEY) == pytest.approx(est.hessian)


def deterministic_queue(horizon, cost):
    def step(t, state, x):
        wait, count = state
        return (jnp.maximum(wait + t - 1, 0), count + 1), cost(wait, count)

    return jg.Chain(lambda t, state: {}, lambda t: (0.0, 1), step, horizon, reduce="sum")


def test_check_says_when_the_two_sides_differ():
    queue = deterministic_queue(10, lambda wait, count: wait)
    assert "two sides differ" in jg.check(queue, 1.0, key=KEY, n=64).findings[0]
    assert jg.check(queue, 1.5, key=KEY, n=64).ok


@pytest.mark.heavy
def test_the_nth_wait():
    n = 3_000_000
    queue = deterministic_queue(n, lambda wait, count: jnp.where(count == n, wait, 0))
    est = jg.estimate(queue, 2, key=KEY, n=2)
    assert est.value == est.grad == n - 1


def test_a_nan_from_an_unused_branch_is_avoided_or_explained():
    model = jg.Simulator(lambda t, u: jnp.where((x := t - 2 * u) > 0, x**1.5, 0), shape=())
    assert_grad(jg.estimate(model, 1.0, key=KEY, n=10_000), 0.5, within=0.01)
    with pytest.raises(jg.NonFiniteError, match=r"output is finite.*jnp\.where"):
        jg.estimate(model, 1.0, key=KEY, n=100, method=jg.IPA("reverse"))


def test_lr_refuses_a_moving_support():
    model = one_input(lambda t: dist.Uniform(0, t))
    assert_grad(jg.estimate(model, 1.0, key=KEY, n=10_000), 0.5, within=0.005)
    with pytest.raises(jg.NotApplicableError, match=r"support of 'x' moves.*Auto\(\)"):
        jg.estimate(model, 1.0, key=KEY, n=10, method=jg.LR())


@pytest.mark.parametrize(
    ("law", "slope", "n"),
    [
        (lambda k: dist.Weibull(concentration=k, scale=1.0), -0.0080846, 200_000),
        (lambda a: dist.Gamma(a, scale=3.0), 3.0, 1000),
        (lambda a: dist.Beta(a, 3.0), 3 / 25, 1000),
    ],
    ids=["Weibull", "gamma", "beta"],
)
@pytest.mark.slow
def test_shape_parameters(law, slope, n):
    assert_grad(
        jg.estimate(one_input(law), 2.0, key=KEY, n=n, check=False), slope, within=abs(slope) / 8
    )


@pytest.mark.parametrize("method", [jg.FD, jg.FDC, jg.SPSA])
@pytest.mark.slow
def test_differences_scale_rightly_for_any_step_n_and_shape(method):
    identity = jg.Simulator(lambda x, u: x, shape=(1,))
    for step, n, theta in [
        (None, 3, 0.0),
        (None, 4, 1e6),
        (1e-6, 4, 0.5),
        (7, 3, -2.0),
        (0.1, 100, np.ones((2, 2))),
    ]:
        grad = jg.estimate(identity, theta, key=KEY, n=n, method=method(step)).grad
        np.testing.assert_allclose(np.diag(grad.reshape(np.size(theta), -1)), 1, rtol=1e-6)


@pytest.mark.slow
def test_the_baseline_does_not_come_from_the_same_batch():
    keys = jax.random.split(KEY, 20_000)
    grads = jax.vmap(
        lambda key: jg.estimate(normal_mean(), 0.0, key=key, n=2, method=jg.LR()).grad
    )(keys)
    assert_near(grads.mean(), grads.std() / len(keys) ** 0.5, 1, within=0.01)


@pytest.mark.slow
def test_spsa_stays_inside_the_box():
    model = jg.Simulator(
        lambda x, u: jnp.where((x < 0) | (x > 1), jnp.nan, (x - 2) ** 2), shape=(1,)
    )
    for method in (jg.SPSA(), jg.SPSA(step=3.0, directions="gaussian")):
        best = jg.minimize(model, 0.0, key=KEY, steps=300, n=2, method=method, bounds=(0, 1))
        assert best.theta == 1


def test_integers_and_lists_are_as_good_as_floats():
    model = jg.Simulator(lambda t, u: u * sum(jnp.sum(x**2) for x in jax.tree.leaves(t)), shape=())
    for theta in (1, {"s": 200, "S": 600}, [1, 2], np.arange(3)):
        floats = jax.tree.map(lambda x: jnp.asarray(x, float), theta)
        first, second = (
            jg.estimate(model, t, key=KEY, n=4, check=False).grad for t in (theta, floats)
        )
        assert flat(first).tolist() == flat(second).tolist()
        assert flat(first).any()


def test_a_list_serves_as_a_vector():
    est = jg.estimate(
        jg.Simulator(lambda t, u: (t**2).sum(), ()), [1, 2], key=KEY, n=2, check=False
    )
    assert est.grad == [2, 4]


@pytest.mark.parametrize("size", [1, 12])
def test_a_loop_of_unknown_length_works_however_many_parameters(size):
    def fn(theta, u):
        doubled = jax.lax.while_loop(
            lambda c: c[0] < 1, lambda c: (2 * c[0], c[1] + theta.sum()), (u, 0.0)
        )
        return doubled[1]

    assert_grad(
        jg.estimate(jg.Simulator(fn, ()), np.ones(size), key=KEY, n=4000),
        np.full(size, 2),
        within=0.03,
    )


def test_a_custom_reverse_rule_works_however_few_parameters():
    square = jax.custom_vjp(lambda x: x**2)
    square.defvjp(lambda x: (x**2, x), lambda x, g: (2 * x * g,))
    model = one_input(lambda m: dist.Normal(m, 1.0), lambda m, x: square(x))
    assert_grad(jg.estimate(model, 1.0, key=KEY, n=4000), 2, within=0.04)
