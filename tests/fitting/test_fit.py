"""`fit`, against exact maximum likelihood."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxgrad as jg
from benchmarks import fitting_cases
from benchmarks.fitting_cases import CASES, EYAM, EYAM_BEST, EYAM_STDERR
from jaxgrad import dist, models, plot
from tests.helpers import KEY, flat, lindley, one_input, slow_but

NORMAL = one_input(lambda theta: dist.Normal(theta["mean"], theta["sd"]))
GUESS = {"mean": 30.0, "sd": 6.0}


def normal_data(size=500, seed=0):
    return np.random.default_rng(seed).normal(100, 2, size)


def assert_is_the_maximum(found, best, stderr):
    """The estimate is within half a standard error, and its errors within 15%."""
    assert found.status == jg.Status.OK
    assert (np.abs(flat(found.theta) - best) < 0.5 * np.asarray(stderr)).all(), (found, best)
    np.testing.assert_allclose(flat(found.stderr), stderr, rtol=0.15)


def assert_is_the_normal_maximum(found, data):
    errors = data.std() / np.sqrt([len(data), 2 * len(data)])
    assert_is_the_maximum(found, [data.mean(), data.std()], errors)


@pytest.mark.parametrize("name", slow_but(list(CASES), "finite queue"))
def test_a_count_is_fitted_as_by_its_exact_likelihood(name):
    case = CASES[name]()
    for seed, factor in enumerate([3.0, 1 / 3]):
        data, start = case.data(seed), case.truth * factor ** np.resize([1, -1], len(case.truth))
        found = jg.fit(case.model, start, data, key=KEY, progress=False)
        assert_is_the_maximum(found, *case.maximum_likelihood(data))


@pytest.mark.slow
def test_one_epidemic_is_fitted_from_a_frame():
    frame = pd.DataFrame({"i": EYAM["I"], "S": EYAM["S"]})
    found = jg.fit(fitting_cases.eyam(), {"alpha": 1.1, "beta": 0.058}, frame, key=KEY)
    assert (np.abs(flat(found.theta) - flat(EYAM_BEST)) < 0.5 * flat(EYAM_STDERR)).all()
    assert (found.observations, found.degrees_of_freedom) == (1, 12)
    assert found.p_value > 0.2


@pytest.mark.slow
def test_a_narrow_law_is_found_from_far_away_and_new_data_compile_nothing(compilations):
    assert_is_the_normal_maximum(jg.fit(NORMAL, GUESS, normal_data(), key=KEY), normal_data())
    compilations.clear()
    data = normal_data(700, seed=1)
    assert_is_the_normal_maximum(jg.fit(NORMAL, GUESS, data, key=KEY), data)
    assert not compilations


@pytest.mark.slow
@pytest.mark.parametrize("method", [jg.LR(), jg.FDC(), jg.IPA()])
def test_any_method_gives_the_jacobian(method):
    found = jg.fit(NORMAL, GUESS, normal_data(), key=KEY, method=method)
    assert_is_the_normal_maximum(found, normal_data())


@pytest.mark.slow
def test_a_location_crosses_zero():
    data = normal_data() - 103
    assert_is_the_normal_maximum(jg.fit(NORMAL, {"mean": 1.0, "sd": 1.0}, data, key=KEY), data)


@pytest.mark.slow
@pytest.mark.parametrize(
    "model",
    [
        jg.Keyed(lambda theta, key: theta + jax.random.normal(key)),
        jg.Simulator(lambda theta, u: theta + jax.scipy.special.ndtri(u), ()),
        jg.Chain(
            lambda theta, _: {"z": dist.Normal(theta, 4.0)},
            lambda _: 0,
            lambda t, s, x: (s, x["z"]),
            16,
        ),
    ],
)
def test_an_indicator_of_a_continuous_output_has_its_slope(model):
    data = np.random.default_rng(0).normal(1.0, 1.0, 1000)
    found = jg.fit(model, 2.0, data, key=KEY, statistics=lambda y: y > 1.5)
    share = (data > 1.5).mean()
    z = stats.norm.ppf(share)
    stderr = (share * (1 - share) / len(data)) ** 0.5 / stats.norm.pdf(z)
    assert_is_the_maximum(found, 1.5 + z, [stderr])
    assert np.isnan(found.p_value)


PAIR = jg.Model(
    lambda theta: {"a": dist.Normal(theta[0], 1.0), "b": dist.Normal(theta[1], 1.0)},
    lambda theta, x: x,
)


def test_a_statistic_is_missing_if_it_reads_a_missing_value():
    a, b = np.random.default_rng(0).normal(1.0, 1.0, (2, 400))
    frame = pd.DataFrame({"B": np.where(np.arange(400) < 100, b, np.nan), "a": a})
    found = jg.fit(
        PAIR, np.array([2.0, 2.0]), frame, key=KEY, statistics=lambda y: (y["a"], y["b"] > 1)
    )
    share = (b[:100] > 1).mean()
    z = stats.norm.ppf(share)
    errors = [0.05, (share * (1 - share) / 100) ** 0.5 / stats.norm.pdf(z)]
    assert_is_the_maximum(found, [a.mean(), 1 + z], errors)


@pytest.mark.slow
def test_statistics_of_a_series_of_readings():
    """Births at a constant rate, read twice. The second count alone is sufficient."""
    model = models.reaction_network({"n": 0}, {"-> n": "rate"}, [1.0, 3.0])
    counts = np.random.default_rng(0).poisson([2.0, 4.0], (300, 2)).cumsum(1)
    best = counts[:, 1].mean() / 3
    for statistics in (
        lambda y: jnp.diff(y["n"], prepend=0),
        lambda y: jnp.append(y["n"], y["n"][0] > 2),
    ):
        found = jg.fit(model, {"rate": 5.0}, {"n": counts}, key=KEY, statistics=statistics)
        assert_is_the_maximum(found, best, [(best / 900) ** 0.5])


@pytest.mark.slow
def test_a_queue_is_fitted_from_its_own_mean_waits():
    model = jg.Chain(
        lambda theta, _: {
            "gap": dist.Exponential(mean=1.0),
            "service": dist.Exponential(mean=theta),
        },
        lambda theta: 0.0,
        lindley,
        horizon=30,
    )
    data = jax.vmap(lambda u: model(0.6, u))(jax.random.uniform(jax.random.key(1), (400, 30, 2)))
    found = jg.fit(model, 0.2, data, key=KEY)
    assert abs(found.theta - 0.6) < 4 * found.stderr < 0.04


@pytest.mark.slow
def test_a_wrong_model_is_rejected():
    data = CASES["mixed Poisson"]().data(0, 300)
    found = jg.fit(one_input(dist.Poisson), 2.0, data, key=KEY)
    assert found.p_value < 1e-6
    assert "does not fit" in repr(found)


@pytest.mark.long
@pytest.mark.heavy
def test_intervals_cover_and_the_test_has_its_size():
    case = CASES["mixed Poisson"]()
    fits = [
        jg.fit(case.model, case.truth * 2, case.data(seed, 500), key=jax.random.key(seed))
        for seed in range(200)
    ]
    covered = np.mean([np.abs(f.theta - case.truth) < 1.96 * f.stderr for f in fits], 0)
    assert ((covered >= 0.92) & (covered <= 0.98)).all()
    assert 0.015 <= np.mean([f.p_value < 0.05 for f in fits]) <= 0.09


@pytest.mark.parametrize(
    ("rate", "words"),
    [
        (lambda t: t["a"] * t["b"], r"only theta\['a'\] \* theta\['b'\]\."),
        pytest.param(
            lambda t: t["a"] + 2 * t["b"], r"theta\['a'\] \+ 2 theta\['b'\]", marks=pytest.mark.slow
        ),
        pytest.param(lambda t: t["a"], r"do not determine theta\['b'\]", marks=pytest.mark.slow),
    ],
)
def test_parameters_that_cannot_be_told_apart_are_named(rate, words):
    data, model = (
        np.random.default_rng(0).poisson(6, 500),
        one_input(lambda t: dist.Poisson(rate(t))),
    )
    with pytest.warns(UserWarning, match=words):
        found = jg.fit(model, {"a": 1.0, "b": 1.7}, data, key=KEY)
    assert found.status == jg.Status.UNIDENTIFIED
    assert found.stderr["b"] == np.inf
    assert rate(found.theta) == pytest.approx(data.mean(), abs=0.05)


@pytest.mark.slow
def test_a_queue_in_equilibrium_shows_only_the_ratio_of_its_rates():
    case = fitting_cases.finite_queue(room=3, until=40.0)
    with pytest.warns(UserWarning, match=r"only theta\[0\] / theta\[1\]"):
        found = jg.fit(case.model, case.truth * [2, 1], case.data(0, 500), key=KEY, progress=False)
    assert np.isinf(found.stderr).all()


@pytest.mark.slow
def test_an_estimate_on_a_bound_is_flagged():
    with pytest.warns(UserWarning, match=r"theta\['sd'\] lies on a bound"):
        found = jg.fit(
            NORMAL, GUESS, normal_data(), key=KEY, bounds=({"mean": None, "sd": 2.5}, None)
        )
    assert (found.status, found.theta["sd"]) == (jg.Status.ON_A_BOUND, 2.5)


def test_a_fit_keeps_to_its_budget_and_is_a_result_like_the_others():
    found, again = (jg.fit(NORMAL, GUESS, normal_data(), key=KEY, budget=100_000) for _ in range(2))
    whole = jg.fit(NORMAL, GUESS, normal_data(), key=KEY)
    assert_is_the_maximum(found, flat(whole.theta), flat(whole.stderr))
    assert 90_000 < found.replications <= 100_000
    assert pickle.loads(pickle.dumps(jax.tree.map(np.asarray, found))).records() == again.records()
    assert found.covariance["sd"]["sd"] == pytest.approx(found.stderr["sd"] ** 2)
    assert found.interval(0.5)[1]["sd"] == pytest.approx(
        found.theta["sd"] + 0.6745 * found.stderr["sd"]
    )
    assert sum(row["fitted"] for row in found.statistics()) == pytest.approx(1, abs=1e-4)
    np.testing.assert_allclose(plot.fit(found).lines[-1].get_ydata(), found.observed)


def test_ctrl_c_returns_the_fit_so_far(monkeypatch, caplog):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr("jaxgrad._fitting.search.Search.score", interrupt)
    found = jg.fit(NORMAL, GUESS, normal_data(), key=KEY)
    assert (found.status, found.stderr["mean"]) == (jg.Status.INTERRUPTED, np.inf)
    assert found.theta["mean"] == pytest.approx(100, abs=1)
    assert "Interrupted" in caplog.text


@pytest.mark.parametrize(
    ("data", "error", "words"),
    [
        (
            pd.DataFrame({"a": [1], "c": [2]}),
            ValueError,
            r"no output for the columns \['c'\].*\['b'\] have no",
        ),
        ({"a": [1], "b": [1], "B": [2]}, ValueError, "several columns"),
        (
            pd.DataFrame({"a": [1, 2], "b": [3, "n/a"]}),
            TypeError,
            r"data\['b'\] has the text 'n/a'",
        ),
        ({"a": [1, 2], "b": [3]}, ValueError, "same number of observations"),
        ({"a": np.ones((2, 2)), "b": [3, 4]}, ValueError, r"has the shape \(2, 2\)"),
        ({"a": [np.inf], "b": [3]}, ValueError, "infinite"),
        ({"a": [], "b": []}, ValueError, "no numbers"),
        ([1, 2, 3], ValueError, "laid out like the model's output"),
        ({"a": [1, 2], "b": [None, None]}, ValueError, "fewer statistics than parameters"),
    ],
)
def test_bad_data_are_named(data, error, words):
    with pytest.raises(error, match=words):
        jg.fit(PAIR, np.ones(2), data, key=KEY)


SPLIT = one_input(
    lambda p: dist.Binomial(10, p), lambda p, x: {"in": x, "out": 10 - x, "all": 10}, bounds=(0, 1)
)


@pytest.mark.parametrize(
    ("last", "words"),
    [
        ((2.5, 7.5, 10), "always a whole number"),
        ((-1, 11, 10), "never negative"),
        ((3, 7, 11), r"output\['all'\] was 10 in all"),
        ((3, 6, 10), r"fixed relation among output\['in'\], output\['out'\]"),
    ],
)
def test_data_that_the_model_cannot_produce_are_named(last, words):
    frame = pd.DataFrame([(1, 9, 10), (2, 8, 10), last], columns=["in", "out", "all"])
    with pytest.raises(ValueError, match=f"cannot produce these data.*{words}"):
        jg.fit(SPLIT, 0.5, frame, key=KEY)
