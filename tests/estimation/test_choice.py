"""The default's choice between coupled pairs and likelihood ratios."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxgrad as jg
from jaxgrad import Clock, dist
from tests.helpers import KEY, assert_grad, assert_near, assert_same

N = 4096


def walk(top):
    """It steps up with probability theta, and else down. Only at a wall can two walks meet."""

    def step(theta, place, x):
        place = jnp.clip(place + 2 * x["up"] - 1, -top, top)
        return place, place

    return jg.Chain(lambda p, _: {"up": dist.Bernoulli(p)}, lambda p: 0.0, step, horizon=200)


def growth():
    """Each of 20 individuals at first gives birth at the rate theta."""
    return jg.Events(
        lambda rate, n: {"birth": Clock(rate=rate * n)},
        lambda rate: 20,
        lambda rate, n, event: (n + 1, None),
        until=1.0,
        final=lambda rate, n: n > 50,
    )


def branching(theta, key):
    def generation(size, key):
        return jax.random.poisson(key, theta * size).astype(float), None

    return jax.lax.scan(generation, 100.0, jax.random.split(key, 20))[0] > 100


def slope_of_branching():
    def chance(theta):
        sizes = jnp.arange(500.0)
        moves = jax.scipy.stats.poisson.pmf(sizes, theta * sizes[:, None] + 1e-9)
        return jnp.linalg.matrix_power(moves, 20)[100, 101:].sum()

    return jax.grad(chance)(1.0)


BRANCHING = jg.Keyed(branching)


def test_pairs_that_soon_merge_are_kept():
    est = jg.estimate(walk(top=1), 0.5, key=KEY, n=N)
    assert est.method.startswith("Auto: DPA")
    assert_same(est, jg.estimate(walk(top=1), 0.5, key=KEY, n=N, method=jg.DPA()))


@pytest.mark.slow
def test_scores_are_taken_where_pairs_never_merge():
    est = jg.estimate(BRANCHING, 1.0, key=KEY, n=N)
    assert est.method.startswith("Auto: LR")
    assert "pilot" in est.method
    assert_grad(est, slope_of_branching(), within=0.5)
    assert_same(est, jg.estimate(BRANCHING, 1.0, key=KEY, n=N, method=jg.LR()))


@pytest.mark.slow
def test_pairs_are_kept_for_a_loss_that_scores_would_never_meet():
    """The loss adds 0.01 to the second entry, which is too little for the pilot to notice."""

    def inputs(theta, size):
        laws = {"size": dist.Poisson(theta[0] * size), "loss": dist.Bernoulli(1e-6 * theta[1])}
        return laws | {"sales": dist.Normal(1.0, 0.25)}

    def step(theta, size, x):
        return x["size"], (x["size"] > 100) + theta[1] * x["sales"] + 1e4 * x["loss"]

    model, theta = jg.Chain(inputs, lambda theta: 100, step, horizon=20), jnp.array([1.01, 2.0])
    est = jg.estimate(model, theta, key=KEY, n=N, check=False)
    assert_near(est.grad[1], est.grad_stderr[1], 1.01, within=0.0015)
    traced = jax.jit(jax.grad(jg.expectation(model, N)))(theta, KEY)
    np.testing.assert_allclose(traced, est.grad, rtol=1e-4)


@pytest.mark.slow
def test_an_event_model_chooses_too():
    est = jg.estimate(growth(), 1.0, key=KEY, n=N)
    assert est.method.startswith("Auto: LR")
    # The births are negative binomial, so this is the chance of under 20 successes in 50 trials.
    truth = jax.grad(lambda r: jax.scipy.special.betainc(31.0, 20.0, 1 - jnp.exp(-r)))(1.0)
    assert_grad(est, truth, within=0.05)


LOSSES = {
    "a rate": lambda chance: Clock(rate=chance),
    "a lifetime": lambda chance: Clock(dist.Exponential(rate=chance)),
    "an input": lambda chance: Clock(rate=1.0),
}


def growth_with_losses(kind, rate):
    """A loss comes at `rate` times the second parameter, and adds 0.01 to that entry's slope."""

    def inputs(theta, n):
        return {"hit": dist.Bernoulli(rate * theta[1] if kind == "an input" else 1.0)}

    return jg.Events(
        lambda t, n: {"birth": Clock(rate=t[0] * n), "loss": LOSSES[kind](rate * t[1])},
        lambda t: 100,
        lambda t, n, event: (n + event["birth"], 0.01 / rate * event["loss"] * event["hit"]),
        inputs=inputs,
        until=1.0,
        final=lambda t, n: (n > 270) + t[1] * n / (100 * jnp.exp(t[0])),
    )


@pytest.mark.slow
@pytest.mark.parametrize("kind", LOSSES)
def test_an_event_model_keeps_its_pairs_for_a_loss_that_scores_would_never_meet(kind):
    theta, options = jnp.array([1.0, 2.0]), {"key": KEY, "n": N, "check": False}
    common, rare = (jg.estimate(growth_with_losses(kind, r), theta, **options) for r in (0.1, 1e-6))
    assert common.method.startswith("Auto: LR")
    assert_near(rare.grad[1], rare.grad_stderr[1], 1.01, within=0.002)


@pytest.mark.slow
def test_a_trace_makes_the_same_choice():
    def run(theta, key):
        return jg.estimate(BRANCHING, theta, key=key, n=N)

    outside = run(1.0, KEY)
    assert_same(jax.jit(run)(1.0, KEY), outside, rtol=1e-3)
    assert_same(jax.jit(lambda key: run(1.0, key))(KEY), outside, rtol=1e-3)
    slope = jax.grad(jg.expectation(BRANCHING, N))(1.0, KEY)
    np.testing.assert_allclose(slope, outside.grad, rtol=1e-3)


@pytest.mark.slow
def test_parts_merge_whatever_each_chose():
    small = jg.estimate(BRANCHING, 1.0, key=KEY, n=400)
    large = jg.estimate(BRANCHING, 1.0, key=KEY, n=N, start=400)
    assert "DPA" in small.method
    merged = large.merge(small)
    assert merged.n == N + 400
    mean = (N * large.grad + 400 * small.grad) / merged.n
    np.testing.assert_allclose(merged.grad, mean, rtol=1e-5)


@pytest.mark.slow
def test_results_stack_whatever_each_chose():
    both = [jg.estimate(BRANCHING, theta, key=KEY, n=N, check=False) for theta in (1.0, 0.9)]
    assert both[0].method != both[1].method
    assert jax.tree.map(lambda *leaves: np.stack(leaves), *both).grad.shape == (2,)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The interval")
@pytest.mark.parametrize("transform", [lambda f: f, jax.jit], ids=["outside", "jit"])
def test_pairs_step_in_where_a_score_fails_beyond_the_pilot(transform):
    """Only in a rare state does the second parameter move a rate off 0."""

    def clocks(theta, n):
        return {"birth": Clock(rate=theta[0] * n), "other": Clock(rate=theta[1] * (n > 104))}

    model, theta = growth().replace(clocks=clocks), np.array([1.0, 0.0])
    assert "Auto: LR" in jg.estimate(model, theta, key=KEY, n=2048, check=False).method
    with pytest.raises(jg.NonFiniteError):
        jg.estimate(model, theta, key=KEY, n=200_000, method=jg.LR())
    est = transform(lambda theta: jg.estimate(model, theta, key=KEY, n=200_000))(theta)
    assert est.status in (jg.Status.OK, jg.Status.IMPRECISE)
    assert np.isfinite(est.grad).all()


@pytest.mark.slow
def test_the_result_names_tune_where_differences_are_far_better():
    def population(theta, key):
        def generation(size, key):
            return jax.random.poisson(key, theta * size).astype(float), None

        return jax.lax.scan(generation, 3000.0, jax.random.split(key, 20))[0]

    assert "jg.tune" in jg.estimate(jg.Keyed(population), 1.0, key=KEY, n=N).method
    assert "jg.tune" not in jg.estimate(walk(top=1), 0.5, key=KEY, n=N).method


@pytest.mark.slow
def test_parameters_that_cancel_do_not_make_differences_look_good():
    def claims(theta, key):
        first, rest = jax.random.split(key)
        return jax.random.poisson(rest, jax.random.gamma(first, theta[0]) / theta[1], (20,)).sum()

    model = jg.Keyed(claims)
    for i, key in enumerate(jax.random.split(KEY, 8)):
        assert "jg.tune" not in jg.estimate(model, np.array([3.0 + i, 1.5]), key=key, n=N).method
