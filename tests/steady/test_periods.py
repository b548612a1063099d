"""The long run of event models that vary with time."""

import math

import jax.numpy as jnp
import numpy as np
import pytest

import jaxgrad as jg
from jaxgrad import Clock, Rate, dist, models
from jaxgrad._steady import periods
from tests.helpers import KEY, assert_grad, assert_near

POINTS = np.arange(2.0**16)


@pytest.mark.parametrize(
    ("waveform", "period"),
    [
        (np.sin(2 * np.pi * POINTS / 1234.56), 1234.56),
        (1.0 * (POINTS % 5000.3 < 300), 5000.3),
        (np.sin(2 * np.pi * POINTS / 700.1) + 0.2 * (POINTS % 4900.7 < 1400), 4900.7),
        (np.sin(2 * np.pi * POINTS / 20_000), 0),
        (np.sqrt(POINTS), 0),
    ],
    ids=["a wave", "a pulse", "days and weeks", "too long", "a trend"],
)
def test_the_period_of_a_waveform(waveform, period):
    lag = periods._first_match(waveform)
    multiple = max(round(lag / (period or 1)), 1)
    assert multiple <= 3
    assert lag == pytest.approx(multiple * period, rel=1e-4)


def rings(rate):
    return jg.Events(
        lambda theta, n: {"call": Clock(rate=rate(theta))},
        lambda theta: 0,
        lambda theta, n, event: (n, 1.0),
        until=1.0,
    )


RATES = {  # each has the mean 2 theta
    "a table": lambda t: Rate.table(t * jnp.array([1.0, 3.0]), every=720.0),
    "a wave": lambda t: Rate(lambda time: t * (2 + jnp.sin(time / 70)), peak=3 * t),
    "a brief start": lambda t: Rate(lambda time: t * (2 + jnp.exp(-time)), peak=3 * t),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", RATES)
def test_the_long_run_of_a_rate_is_its_mean_over_a_period(name):
    est = jg.steady_state(rings(RATES[name]), 1.0, key=KEY, budget=200_000, method=jg.FDC(0.2))
    assert_near(est.value, est.value_stderr, 2, within=0.01)
    assert_grad(est, 2, within=0.03)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("rate", "message"),
    [
        (lambda t: Rate(lambda time: 2 + jnp.sin(t * time / 30), peak=3.0), "moves the period"),
        (lambda t: Rate.table([1.0, 3.0], every=50 * t), "moves the period"),
        (lambda t: Rate(lambda time: t + jnp.exp(-time / 300), peak=t + 1), "do not repeat"),
        (lambda t: Rate(lambda x: 2 * t + jnp.sin(x) + jnp.exp(-x / 900), peak=5), "do not repeat"),
    ],
)
def test_a_rate_with_no_fixed_period_does_not_settle(rate, message):
    with pytest.warns(jg.BiasWarning, match=message):
        est = jg.steady_state(rings(rate), 1.0, key=KEY, budget=100_000, method=jg.FDC())
    assert est.status == jg.Status.NOT_SETTLED


@pytest.mark.slow
def test_the_long_run_of_a_network_counts_whole_rotas():
    def network(rate):
        ward = models.Station(1e-3, servers=[(300.0, 1), (100.0, 0)], capacity=1)
        return {"call": models.Source(dist.Exponential(rate=rate), "ward"), "ward": ward}

    model = models.queueing_network(network, 1.0, report=["lost"])
    est = jg.steady_state(model, 1.0, key=KEY, budget=400_000)
    # While it is closed, all but one are lost. While it is open, a thousandth are.
    assert_near(est.value, est.value_stderr, (99 + 0.3) / 400, within=0.003)
    assert_grad(est, (100 + 0.6) / 400, within=0.01)


@pytest.mark.slow
def test_a_schedule_of_ones_own_takes_a_period():
    lamp = jg.Events(
        lambda theta, on: {"switch": Clock(jnp.where(on, 900.0, 100.0)), "tick": Clock(rate=1.0)},
        lambda theta: True,
        lambda theta, on, event: (on ^ event["switch"], None),
        cost_rate=lambda theta, on: theta * on,
        until=1.0,
        period=1000.0,
    )
    est = jg.steady_state(lamp, 1.0, key=KEY, budget=100_000)
    assert est.grad == pytest.approx(0.9, rel=1e-3)
    for bad in (0, -1.0, math.inf, "day"):
        with pytest.raises(ValueError, match="period must be"):
            lamp.replace(period=bad)
