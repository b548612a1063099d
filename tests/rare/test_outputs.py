"""Far tails of an output, by importance sampling, against exact values."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxgrad as jg
from benchmarks.rare_cases import STATIC
from jaxgrad import dist
from tests.helpers import KEY, assert_near, flat, normal_mean, one_input, slow_but


def assert_tail(est, chance, slopes, value=0.02, slope=0.04):
    """The value and the slopes are right, with standard errors below these shares of them."""
    assert est.status == jg.Status.OK
    assert_near(est.value / chance, est.value_stderr / chance, 1.0, within=value)
    unit = np.abs(slopes).max()
    assert_near(
        flat(est.grad) / unit, flat(est.grad_stderr) / unit, np.divide(slopes, unit), within=slope
    )


def tail(model, theta, level, budget=200_000, **options):
    return jg.tail_probability(model, theta, level, key=KEY, budget=budget, **options)


@pytest.mark.parametrize(
    "name", slow_but([n for n in STATIC if n != "heavy tail"], "RP110", "credit")
)
def test_a_benchmark_problem_has_its_probability_and_slope(name):
    case = STATIC[name]()
    est = case.run(KEY, 200_000)
    assert_tail(est, case.chance, case.slopes)
    assert 195_000 < est.n <= 200_000


@pytest.mark.slow
def test_each_large_term_of_a_heavy_tailed_sum_is_a_region():
    case = STATIC["heavy tail"]()
    est = case.run(KEY, 200_000)
    assert "5 regions" in est.method
    assert_near(est.value / case.chance, est.value_stderr / case.chance, 1.0, within=0.01)


def _with_slope(survival, theta):
    return survival(theta), [
        (survival(theta * 1.00001) - survival(theta * 0.99999)) / (2e-5 * theta)
    ]


LAWS = {
    "normal": (lambda t: dist.Normal(0, t), lambda t: stats.norm(0, t), 11.0),
    "gamma": (
        lambda t: dist.Gamma(concentration=t, scale=2.0),
        lambda t: stats.gamma(t, 0, 2),
        60.0,
    ),
    "Weibull": (lambda t: dist.Weibull(concentration=t), stats.weibull_min, 15.0),
    "Gumbel": (dist.Gumbel, stats.gumbel_r, 25.0),
    "Pareto": (lambda t: dist.Pareto(alpha=t), stats.pareto, 1e8),
    "Poisson": (dist.Poisson, stats.poisson, 14),
    "geometric": (
        lambda t: dist.Geometric(t / 4),
        lambda t: stats.geom(t / 4, loc=dist.Geometric(0.5).support[0] - 1),
        60,
    ),
}


@pytest.mark.parametrize("name", slow_but(list(LAWS), "normal"))
def test_a_law_reaches_beyond_the_last_uniform(name):
    law, exact, level = LAWS[name]
    assert_tail(tail(one_input(law), 1.2, level), *_with_slope(lambda t: exact(t).sf(level), 1.2))


@pytest.mark.slow
def test_theta_may_be_in_a_gamma_law_and_in_the_level():
    model = one_input(lambda t: dist.Gamma(concentration=t, scale=1.0), lambda t, x: x - 10 * t)
    assert_tail(tail(model, 2.0, 5.0), *_with_slope(lambda t: stats.gamma.sf(5 + 10 * t, t), 2.0))


def _walk(theta, key):
    def step(total, key):
        return total + theta + jax.random.normal(key), None

    return jax.lax.scan(step, 0.0, jax.random.split(key, 16))[0]


FORMS = {
    "Keyed": jg.Keyed(_walk),
    "Simulator": jg.Simulator(lambda t, u: (t + jax.scipy.special.ndtri(u)).sum(), 16),
    "Chain": jg.Chain(
        lambda t, _: {"z": dist.Normal()},
        lambda t: t,
        lambda t, s, x: (s, s + x["z"]),
        16,
        reduce="sum",
    ),
}


@pytest.mark.parametrize("name", slow_but(list(FORMS), "Keyed"))
def test_every_form_of_a_random_walk(name):
    truth = _with_slope(lambda t: stats.norm.sf(24, 16 * t, 4), 0.1)
    assert_tail(tail(FORMS[name], 0.1, 24.0), *truth)


@pytest.mark.slow
def test_theta_may_be_in_a_count_and_in_the_output_at_once():
    model = jg.Model(
        lambda t: {"n": dist.Poisson(t[0]), "z": dist.Normal()}, lambda t, x: t[1] * x["n"] + x["z"]
    )

    def chance(t):
        counts = np.arange(60)
        return jax.scipy.stats.poisson.pmf(counts, t[0]) @ jax.scipy.stats.norm.sf(
            14 - t[1] * counts
        )

    theta = np.array([2.0, 1.0])
    assert_tail(tail(model, theta, 14.0), chance(theta), jax.grad(chance)(theta))


@pytest.mark.slow
def test_three_of_ten_rare_failures():
    model = one_input(lambda p: dist.Bernoulli(p).expand(10), lambda p, x: x.sum())
    truth = _with_slope(lambda p: stats.binom.sf(2, 10, p), 2e-3)
    assert_tail(tail(model, 2e-3, 2), *truth, value=0.05, slope=0.05)


def test_a_new_theta_or_level_compiles_nothing_and_a_precision_stops_early(compilations):
    model = normal_mean()
    first = tail(model, 0.0, 4.0)
    compilations.clear()
    est = tail(model, 0.5, 5.0, budget=10**7, rtol=0.05)
    assert_tail(est, stats.norm.sf(4.5), [stats.norm.pdf(4.5)], value=0.026, slope=0.026)
    assert est.n < 150_000
    assert_tail(tail(model, 0.0, 0.5), stats.norm.sf(0.5), [stats.norm.pdf(0.5)], 0.004, 0.005)
    assert not compilations
    assert pickle.loads(pickle.dumps(first)).records() == tail(model, 0.0, 4.0).records()


@pytest.mark.parametrize(
    ("output", "reached"),
    [(lambda t, x: t * jnp.tanh(x), 1.0), (lambda t, x: 1.0 * (x > 50 * t), 0.0)],
)
def test_an_event_that_is_not_reached_says_how_far_it_came(output, reached):
    with pytest.warns(UserWarning, match="level 1.5 was not reached"):
        est = tail(one_input(lambda t: dist.Normal(), output), 1.0, 1.5)
    assert est.status == jg.Status.NOT_REACHED
    assert est.reached == pytest.approx(reached, abs=1e-3)
    assert est.value_stderr > 0
    assert est.grad_stderr == np.inf


def test_a_uniform_that_rounds_to_one_is_warned_of():
    with pytest.warns(UserWarning, match="uniform so near to 1"):
        est = tail(jg.Simulator(lambda t, u: -t * jnp.log1p(-u), ()), 1.0, 15.0)
    assert est.status == jg.Status.IMPRECISE


@pytest.mark.slow
def test_estimate_names_the_verb_for_a_rare_event():
    with pytest.warns(UserWarning, match="jg.tail_probability"):
        jg.estimate(one_input(dist.Normal, lambda m, x: x > 6), 0.0, key=KEY, n=1000)


@pytest.mark.parametrize(
    ("changes", "error", "words"),
    [
        ({"level": np.nan}, ValueError, "one finite number"),
        ({"budget": 10}, ValueError, "at least 5000"),
        ({"peak_of": lambda theta, state: state}, TypeError, "Chain or Events"),
        ({"model": one_input(dist.Normal, lambda m, x: (x, x))}, ValueError, "needs one output"),
        (
            {"model": one_input(lambda m: dist.Normal(0, m)), "theta": -1.0},
            ValueError,
            "scale must be",
        ),
    ],
)
def test_bad_arguments_are_named(changes, error, words):
    with pytest.raises(error, match=words):
        tail(**{"model": normal_mean(), "theta": 0.0, "level": 4.0} | changes)


@pytest.mark.slow
@pytest.mark.parametrize("beyond", [1e-9, 1e-4, 0.2])
def test_a_far_quantile_and_its_cvar(beyond):
    model = jg.Model(lambda t: {"z": dist.Normal().expand(4)}, lambda t, x: t * x["z"].sum() / 2)
    z = stats.norm.isf(beyond)
    for measure, truth in [(jg.quantile, z), (jg.cvar, stats.norm.pdf(z) / beyond)]:
        est = measure(model, 1.5, 1 - beyond, key=KEY, n=50_000, sampling="importance")
        assert_near(est.value, est.value_stderr, 1.5 * truth, within=0.015)
        assert_near(est.grad, est.grad_stderr, truth, within=0.02)


@pytest.mark.slow
def test_the_far_cvar_of_a_count():
    est = jg.cvar(one_input(dist.Poisson), 3.0, 1 - 1e-7, key=KEY, n=100_000, sampling="importance")
    q, counts = stats.poisson.isf(1e-7, 3), np.arange(60)
    value, slopes = _with_slope(
        lambda t: q + (counts - q).clip(0) @ stats.poisson.pmf(counts, t) / 1e-7, 3.0
    )
    assert_near(est.value, est.value_stderr, value, within=0.02)
    assert_near(est.grad, est.grad_stderr, slopes, within=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"budget": 200_000}])
def test_minimize_finds_the_least_cvar(options):
    """The loss is normal, with the mean `1000 - 4 x + x ** 2` and the deviation `x`."""
    model = jg.Keyed(
        lambda t, key: 1000 - 4 * t["x"] + t["x"] ** 2 + t["x"] * jax.random.normal(key)
    )
    best = jg.minimize(model, {"x": 8.0}, key=KEY, cvar=0.95, bounds=(0, None), **options)
    x = 2 - stats.norm.pdf(stats.norm.ppf(0.95)) / 0.05 / 2
    assert (best.theta["x"] - x) ** 2 < 0.01  # This is the excess of its CVaR over the least.
    assert_near(best.objective.value, best.objective.value_stderr, 1000 - x**2, within=0.05)
    assert set(best.grad) == set(best.trajectory) == {"x"}
