"""Whole programs that once gave a wrong number with no warning, or a warning with a right one."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax, random
from scipy import special, stats

import jaxgrad as jg
from jaxgrad import dist, models
from tests.helpers import KEY, assert_grad, assert_hessian, assert_near, one_input


def assert_value(est, truth, *, within):
    assert_near(est.value, est.value_stderr, truth, within=within)


@pytest.mark.slow
def test_the_pilot_keeps_an_exact_entry_that_scores_have_not_seen():
    def days(theta, key):
        def day(q, key):
            demand, loss = random.split(key)
            q = jnp.maximum(q + random.poisson(demand, theta["rate"]) - 1, 0)
            return q, q + 1e4 * random.bernoulli(loss, theta["risk"])

        return lax.scan(day, 0, random.split(key, 20))[1].sum()

    model, theta = jg.Keyed(days), {"rate": 0.7, "risk": 1e-6}
    assert jg.estimate(model, theta, key=KEY, n=4000).grad["risk"] == pytest.approx(2e5, rel=1e-3)
    slopes = jax.jit(jax.grad(jg.expectation(model, 4000)))(theta, KEY)
    assert slopes["risk"] == pytest.approx(2e5, rel=1e-3)


# The steady state


def test_an_output_that_only_final_pays_has_its_long_run_mean():
    model = models.reaction_network({"M": 0}, {"-> M": "k", "M ->": 1.0}, times=50.0)
    est = jg.steady_state(model, {"k": 5.0}, key=KEY, budget=10**6)
    assert_value(est, 5, within=0.03)
    assert_grad(est, 1, within=0.03)


def test_in_a_chain_too_but_a_running_cost_has_its_own():
    chain = jg.Chain(
        lambda m, x: {"z": dist.Normal(m, 1.0)},
        lambda m: 0.0,
        lambda m, x, draw: (x / 2 + draw["z"], {"level": 0.0, "cost": x}),
        10,
        final=lambda m, x: {"level": x, "cost": 100.0, "square": x**2},
    )
    est = jg.steady_state(chain, 1.0, key=KEY, budget=10**6)
    assert_value(est, {"level": 2, "cost": 2, "square": 4 + 4 / 3}, within=0.03)
    assert_grad(est, {"level": 2, "cost": 2, "square": 8}, within=0.03)


def gene(on, off):
    def clocks(k, state):
        is_on, molecules = state
        return {
            "switch": jg.Clock(rate=jnp.where(is_on, off, on)),
            "make": jg.Clock(rate=jnp.where(is_on, 3 * k, k)),
            "decay": jg.Clock(rate=molecules),
        }

    def fire(k, state, event):
        return (state[0] ^ event["switch"], state[1] + event["make"] - event["decay"]), None

    return jg.Events(clocks, lambda k: (False, 0), fire, until=1.0, cost_rate=lambda k, s: s[1])


@pytest.mark.slow
def test_a_slow_mode_is_waited_for_or_not_settled():
    slow = gene(1e-4, 2e-4)
    assert_value(jg.steady_state(slow, 5.0, key=KEY, budget=10**7), 25 / 3, within=0.6)
    with pytest.warns(jg.BiasWarning, match="does not settle"):
        assert jg.steady_state(slow, 5.0, key=KEY, budget=10**6).status == jg.Status.NOT_SETTLED


@pytest.mark.slow
@pytest.mark.parametrize(("method", "within"), [(jg.Auto(), 1e-4), (jg.DPA(), 2e-3)])
def test_failures_that_pause_each_other_keep_their_runs_coupled(method, within):
    shapes, repairs, scales = np.array([2.0, 0.8]), np.array([3.0, 0.5]), jnp.array([20.0, 5.0])

    def clocks(scales, down):
        life = dist.Weibull(concentration=shapes, scale=scales)
        return {"fail": jg.Clock(life, ~down, speed=~down.any()), "fix": jg.Clock(repairs, down)}

    def fire(scales, down, event):
        return (down | event["fail"]) & ~event["fix"], None

    def exact(scales):
        return 1 / (1 + (repairs / (scales * special.gamma(1 + 1 / shapes))).sum())

    options = {"until": 1.0, "cost_rate": lambda scales, down: ~down.any()}
    model = jg.Events(clocks, lambda scales: jnp.zeros(2, bool), fire, **options)
    est = jg.steady_state(model, scales, key=KEY, budget=2 * 10**6, method=method)
    assert_grad(est, jax.grad(exact)(scales), within=within)


def day_and_night(day, night, **options):
    def clocks(rate, is_day):
        return {"dusk": jg.Clock(jnp.where(is_day, day, night)), "call": jg.Clock(rate=rate)}

    def fire(rate, is_day, event):
        return is_day ^ event["dusk"], event["call"] & is_day

    return jg.Events(clocks, lambda rate: True, fire, until=1.0, **options)


@pytest.mark.slow
@pytest.mark.parametrize("day", [80.0, 800.0])
def test_a_schedule_with_no_period_is_right_or_a_warning(day):
    with pytest.warns(jg.BiasWarning, match="'dusk' keeps a schedule.*period="):
        jg.steady_state(day_and_night(day, 2 * day), 1.0, key=KEY, budget=10**7, warmup=100)
    est = jg.steady_state(day_and_night(day, 2 * day, period=3 * day), 1.0, key=KEY, budget=10**7)
    assert_value(est, 1 / 3, within=0.001)


# Risk measures and second derivatives


def test_a_quantile_on_an_atom_moves_only_with_that_atom():
    counts = one_input(lambda t: dist.Poisson(t[0]), lambda t, x: t[1] * x)
    with pytest.warns(UserWarning, match="staircase"):
        est = jg.quantile(counts, jnp.array([100.0, 2.0]), 0.95, key=KEY, n=100_000)
    assert est.value == 2 * stats.poisson.ppf(0.95, 100)
    assert_grad(est, [0, 117], within=1e-3)


@pytest.mark.parametrize("n", [2000, pytest.param(10**6, marks=pytest.mark.slow)])
def test_a_difference_step_follows_the_models_own_scale(n):
    spread = 0.07 / 252**0.5

    def call(spot, z):
        return jnp.maximum(spot * jnp.exp(spread * z - spread**2 / 2) - 100, 0)

    model, gamma = (
        one_input(lambda s: dist.Normal(), call),
        stats.norm.pdf(spread / 2) / 100 / spread,
    )
    est = jg.estimate(model, 100.0, key=KEY, n=n, order=2)
    assert_hessian(est, gamma, within=10 / n**0.5)
    found = jax.jit(jax.hessian(jg.expectation(model, n)))(100.0, KEY)
    assert_near(found, est.hessian_stderr, gamma, within=10 / n**0.5)


# Optimisation


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"budget": 200_000}, {}])
def test_an_objective_that_is_not_linear_in_the_mean_has_no_bias(options):
    edges = np.linspace(-2, 2, 9)
    shares = np.diff(stats.norm.cdf(edges), prepend=0, append=1)

    def bins(theta, z):
        return jnp.diff(1.0 * (theta[0] + theta[1] * z < edges), prepend=0, append=1)

    best = jg.minimize(
        one_input(lambda theta: dist.Normal(), bins),
        jnp.array([0.5, 1.5]),
        key=KEY,
        objective=lambda theta, mean: -1000 * shares @ jnp.log(mean),
        **options,
    )
    np.testing.assert_allclose(best.theta, [0, 1], atol=0.02)
    assert best.status == jg.Status.OK


def test_a_run_whose_gradient_still_points_downhill_is_not_ok():
    def coin(theta):  # its values are too noisy for the few that judge a run to tell anything
        return dist.Bernoulli(0.01 + 0.001 * (theta - 3) ** 2)

    assert jg.minimize(one_input(coin), 1.0, key=KEY, steps=3, gain=1.0).status == jg.Status.MOVING


def test_a_line_search_that_fails_is_a_warning():
    model = jg.Simulator(lambda theta, u: 1e9 + (theta - 3) ** 2 + u, ())
    with pytest.warns(UserWarning, match="line search"):
        best = jg.minimize_sample_average(model, 1.0, key=KEY, n=100, check=False)
    assert best.status == jg.Status.STALLED


# Rare events


@pytest.mark.slow
@pytest.mark.parametrize(
    ("sampler", "level", "density"),
    [
        (random.exponential, 13.8, np.exp(-13.8)),
        (random.exponential, 18.0, np.exp(-18)),
        (random.normal, 5.5, stats.norm.pdf(5.5)),
    ],
)
def test_a_value_that_never_varied_is_distrusted_and_its_exact_gradient_is_not(
    sampler, level, density
):
    with pytest.warns(UserWarning, match="interval for the value") as caught:
        est = jg.estimate(jg.Keyed(lambda t, k: sampler(k) > t), level, key=KEY, n=10_000)
    assert (len(caught), est.status) == (1, jg.Status.IMPRECISE)
    assert est.grad == pytest.approx(-density, rel=1e-3)


def test_an_exact_gradient_gets_no_hint_to_use_differences():
    model = jg.Keyed(lambda t, key: 0.3 * t + 0.0 * (random.normal(key) > t))
    assert "differences" not in jg.estimate(model, 0.5, key=KEY, n=10_000).method


def test_a_clock_that_is_too_rare_for_float32_is_a_warning():
    model = jg.Events(
        lambda rate, n: {"tick": jg.Clock(rate=rate), "fault": jg.Clock(rate=1e-8, active=n == 1)},
        lambda rate: 0,
        lambda rate, n, event: (n + 1, 1.0 * event["tick"]),
        until=5.0,
    )
    with pytest.warns(jg.BiasWarning, match="'fault' has only 5e-09"):
        jg.estimate(model, 2.0, key=KEY, n=100)


# Queueing networks


def desk(until=48.0, **options):
    def network(rate):
        return {
            "jobs": models.Source(dist.Exponential(rate=rate), "desk"),
            "desk": models.Station(**{"service": dist.Exponential(rate=1.0)} | options),
        }

    return models.queueing_network(network, until, report=["utilisation", "throughput"])


@pytest.mark.slow
@pytest.mark.parametrize(("until", "hours"), [(48.0, 32), (30.0, 28)])
def test_utilisation_is_busy_hours_over_hours_on_duty(until, hours):
    model = desk(servers=[(8.0, 2), (16.0, 0)], capacity=6, preemptive=True).replace(until=until)
    est = jg.estimate(model, 1.0, key=KEY, n=20_000, method=jg.LR())
    (served, busy), (noise, _) = map(jax.tree.leaves, (est.value, est.value_stderr))
    assert_near(busy, noise * until / hours, served * until / hours, within=0.002)  # at rate 1
    if until == 48:
        assert_near(busy, 0.001, 0.573, within=0.001)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"servers": [2, 3]}, "list of shifts"),
        ({"balking": 0.3}, "function of the number present"),
        ({"service": {"job": 1.0}}, "names the class 'job', but the sources are"),
        ({"balking": lambda n: n / n}, "balks"),
    ],
)
def test_a_bad_station_is_named(options, words):
    with pytest.raises((TypeError, ValueError), match=words):
        jg.estimate(desk(**options), 1.0, key=KEY, n=10)


@pytest.mark.slow
def test_numpyros_gamma_has_its_slope_in_the_shape():
    laws = pytest.importorskip("numpyro.distributions")
    model = one_input(lambda shape: laws.Gamma(shape, 2.0), lambda shape, x: x > 1)
    assert_grad(jg.estimate(model, 3.0, key=KEY, n=1000), 0.23185, within=1e-5)


@pytest.mark.slow
def test_scores_are_not_trusted_with_an_event_whose_coin_is_sure():
    kept = jg.Events(
        lambda p, count: {"arrival": jg.Clock(rate=2.0)},
        lambda p: 0,
        lambda p, count, event: (count, 1.0 * event["coin"]),
        inputs=lambda p, count: {"coin": dist.Bernoulli(p)},
        until=1.0,
        bounds=(0, 1),
    )
    assert_grad(jg.estimate(kept, 1.0, key=KEY, n=40_000), 2.0, within=0.02)
    with pytest.raises(jg.NonFiniteError, match="exactly 0"):
        jg.estimate(kept, 1.0, key=KEY, n=4000, method=jg.LR())
