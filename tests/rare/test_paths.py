"""The peak of a path by splitting, against exact values."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxgrad as jg
from benchmarks.rare_cases import PATHS
from jaxgrad import dist
from tests.helpers import KEY, slow_but
from tests.rare.test_outputs import assert_tail, tail

BUDGETS = {"tandem to 15": 10**6, "tandem to 20": 4 * 10**6, "ruin": 50_000}


@pytest.mark.parametrize("name", slow_but(list(BUDGETS), "tandem to 15"))
def test_a_benchmark_problem_has_its_probability_and_slopes(name):
    case = PATHS[name]()
    est = case.run(KEY, BUDGETS[name])
    assert_tail(est, case.chance, case.slopes, value=0.04, slope=0.05)
    assert est.n <= BUDGETS[name]


def gambler(**options):
    return jg.Chain(
        lambda p, n: {"win": dist.Bernoulli(p)},
        lambda p: 1,
        lambda p, n, x: (n + 2 * x["win"] - 1, 0.0),
        horizon=10_000,
        **options,
    )


def test_a_run_that_stops_at_its_peak_still_counts():
    def chance(p):
        return (1 - (1 - p) / p) / (1 - ((1 - p) / p) ** 15)

    est = tail(
        gambler(stop=lambda p, n: (n == 0) | (n == 15)), 0.3, 14, 2 * 10**6, peak_of=lambda p, n: n
    )
    assert_tail(est, chance(0.3), [jax.grad(chance)(0.3)], value=0.03)
    assert "likelihood ratios" in est.method


@pytest.mark.slow
def test_lifetimes_are_scored_and_each_copy_has_a_future_of_its_own():
    """A queue with exponential lifetimes, as laws and not as rates, is a gambler's walk."""
    model = jg.Events(
        lambda mean, n: {
            "arrival": jg.Clock(dist.Exponential(mean=1.0)),
            "service": jg.Clock(dist.Exponential(mean=mean), n > 0),
        },
        lambda mean: 1,
        lambda mean, n, event: (n + event["arrival"] - event["service"], 0.0),
        stop=lambda mean, n: n == 0,
        until=np.inf,
    )

    def chance(mean):
        return (1 - 1 / mean) / (1 - mean**-16)

    est = tail(model, 0.5, 15, 3 * 10**6, peak_of=lambda mean, n: n)
    assert_tail(est, chance(0.5), [jax.grad(chance)(0.5)], value=0.03)


@pytest.mark.slow
def test_the_output_of_an_event_model():
    model = jg.Events(
        lambda rate, n: {"birth": jg.Clock(rate=rate)},
        lambda rate: 0,
        lambda rate, n, event: (n + 1, None),
        final=lambda rate, n: n,
        until=2.0,
    )
    est = tail(model, 1.5, 13, 2 * 10**6)
    assert_tail(
        est, stats.poisson.sf(13, 3), [2 * stats.poisson.pmf(13, 3)], value=0.05, slope=0.05
    )


@pytest.mark.slow
def test_the_length_of_a_while_loop():
    def tosses(p, key):
        def toss(carry):
            key, own = jax.random.split(carry[0])
            return key, carry[1] + 1, jax.random.bernoulli(own, p)

        return jax.lax.while_loop(lambda carry: carry[2], toss, (key, 0, True))[1]

    assert_tail(tail(jg.Keyed(tosses), 0.5, 25, 10**6), 0.5**25, [25 * 0.5**24], value=0.03)


@pytest.mark.slow
def test_ruin_as_an_event_model_with_theta_in_the_level():
    model = jg.Events(
        lambda capital, state: {"claim": jg.Clock(rate=1.0)},
        lambda capital: jnp.zeros(2),
        lambda capital, state, event: (jnp.stack([state[0] + event["size"], event.time]), 0.0),
        inputs=lambda capital, state: {"size": dist.Exponential(mean=1.0)},
        until=200.0,
    )
    est = tail(model, 20.0, 0.0, 200_000, peak_of=lambda capital, s: s[0] - 2 * s[1] - capital)
    assert_tail(est, np.exp(-10) / 2, [-np.exp(-10) / 4], value=0.03, slope=0.05)


def test_a_peak_that_cannot_be_reached_says_how_far_it_came():
    with pytest.warns(UserWarning, match="no run came above 5,"):
        est = tail(gambler(stop=lambda p, n: (n == 0) | (n == 5)), 0.3, 14, peak_of=lambda p, n: n)
    assert (est.status, est.reached) == (jg.Status.NOT_REACHED, 5)
    assert 0.01 < est.value_stderr < 0.04


@pytest.mark.slow
def test_a_moving_height_has_jump_terms_beside_the_scores():
    """A walk of two steps, whose first is too low to pass the level, though it moves the second."""
    model = jg.Chain(
        lambda t, s: {"z": dist.Normal(), "up": dist.Bernoulli(t[1])},
        lambda t: (0.0, 2.0),
        lambda t, s, x: ((s[0] + t[0] * x["z"] + x["up"], s[1] - 1), 0.0),
        horizon=2,
    )

    def chance(t):
        ups = jnp.array([(1 - t[1]) ** 2, 2 * t[1] * (1 - t[1]), t[1] ** 2])
        return ups @ jax.scipy.stats.norm.sf((4 - np.arange(3)) / t[0] / 2**0.5)

    theta = np.array([0.9, 0.3])
    est = tail(model, theta, 4.0, 2 * 10**6, peak_of=lambda t, s: s[0] - 9 * s[1])
    assert "jump terms" in est.method
    assert_tail(est, chance(theta), jax.grad(chance)(theta), value=0.03, slope=0.03)


@pytest.mark.slow
def test_a_level_for_a_count_makes_a_staircase():
    with pytest.warns(jg.BiasWarning, match="staircase"):
        tail(gambler(stop=lambda p, n: n == 0), 0.3, 0.5, peak_of=lambda p, n: n - 10 * p)
