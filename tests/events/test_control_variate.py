"""The regression of outputs on scores lowers the variance of `LR`, and adds no bias."""

import numpy as np
import pytest

import jaxgrad as jg
from jaxgrad import dist, models
from jaxgrad.methods.shared import regression
from tests.helpers import KEY, assert_grad, assert_near, flat

TIMES = np.array([5.0, 20.0])


def counted(clock, until=20.0):
    return jg.Events(
        lambda theta, n: {"tick": clock(theta)},
        lambda theta: 0,
        lambda t, n, e: (n, 1.0),
        until=until,
    )


def growth():
    return models.reaction_network({"X": 50}, {"X -> 2 X": "birth", "X ->": "death"}, TIMES)


def growth_slopes(theta):
    slope = 50 * TIMES * np.exp((theta["birth"] - theta["death"]) * TIMES)
    return [slope, -slope]


VITAL = {"birth": 0.05, "death": 0.06}
# Each model, its theta and its true gradient. A renewal count of Gamma(2) lives has the mean
# t / (2 s) - 1 / 4, but for a term that is negligible here.
CASES = {
    "a rate": (lambda: counted(lambda rate: jg.Clock(rate=rate)), 2.0, 20.0),
    "a life": (lambda: counted(lambda s: jg.Clock(dist.Gamma(2.0, scale=s))), 0.5, -40.0),
    "a rate that varies": (
        lambda: counted(lambda a: jg.Clock(rate=jg.Rate(lambda t: a * t / 20, peak=3.0))),
        2.0,
        10.0,
    ),
    "readings": (growth, VITAL, growth_slopes(VITAL)),
}


@pytest.mark.slow
@pytest.mark.parametrize("causal", [True, False])
@pytest.mark.parametrize("name", CASES)
def test_it_is_unbiased_and_cuts_the_standard_error(name, causal, monkeypatch):
    build, theta, truth = CASES[name]
    options = {"key": KEY, "n": 20_000, "method": jg.LR(causal=causal), "check": False}
    est = jg.estimate(build(), theta, **options)
    monkeypatch.setattr(regression, "MOST_PARAMETERS", 0)
    plain = jg.estimate(build(), theta, **options)
    assert_grad(est, truth, within=0.8 * flat(plain.grad_stderr))


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_wrong_coefficients_add_noise_but_no_bias(name, monkeypatch):
    fit = regression.regressed
    monkeypatch.setattr(regression, "regressed", lambda *x: (fit(*x)[0], -3 * fit(*x)[1]))
    build, theta, truth = CASES[name]
    est = jg.estimate(build(), theta, key=KEY, n=400_000, method=jg.LR(), check=False)
    assert_grad(est, truth, within=0.03 * np.abs(flat(truth)).max())


# Each clock hardly ever fires, so its score is a tiny drift, which follows the population.
RARE = {
    "a rate": lambda a, n: jg.Clock(rate=1e-9 * a * n),
    "a rate that moves either way": lambda a, n: jg.Clock(rate=1e-6 * a ** (n / 10 - 3.44)),
    "a life": lambda a, n: jg.Clock(dist.Weibull(concentration=2.0, scale=1e5 * a), speed=1.0 * n),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", RARE)
def test_the_score_of_a_rare_event_does_not_spoil_another_entry(name):
    model = jg.Events(
        lambda t, n: {"birth": jg.Clock(rate=t[0] * n), "rare": RARE[name](t[1], n)},
        lambda t: 20,
        lambda t, n, event: (n + event["birth"], None),
        until=1.0,
        cost_rate=lambda t, n: n,
    )
    est = jg.estimate(model, np.ones(2), key=KEY, n=20_000, method=jg.LR(), check=False)
    assert_near(est.grad[0], est.grad_stderr[0], 20.0, within=0.25)


@pytest.mark.slow
def test_scores_that_explain_nothing_get_little_weight():
    rng = np.random.default_rng(0)
    outputs, scores = rng.normal(size=(200, 32)), rng.normal(size=(4, 200, 32))
    scores[3] = 0
    coefficients = np.asarray(regression.regressed(outputs, scores, np.ones_like(scores))[1])
    assert (coefficients[3] == 0).all()
    assert (coefficients**2).sum(0).mean() < 0.03  # least squares gives 0.11
