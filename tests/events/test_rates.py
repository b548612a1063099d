"""Rates that vary with time, against the integrals that they have in closed form."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxgrad as jg
from jaxgrad import Clock, Rate, dist, models
from tests.helpers import KEY, assert_grad, assert_near

pytestmark = pytest.mark.usefixtures("pairs_always")

slow = pytest.mark.slow


def rings(rate, until=3.0, **options):
    """It pays for every event, without asking which clock rang."""
    return jg.Events(
        lambda theta, n: {"call": Clock(rate=rate(theta))},
        lambda theta: 0,
        lambda theta, n, event: (n, 1.0),
        until=until,
        **options,
    )


def wave(theta):
    return Rate(lambda t: theta[0] + theta[1] * jnp.sin(theta[2] * t), peak=theta[0] + theta[1])


@pytest.mark.slow
@pytest.mark.parametrize("method", [jg.Auto(), pytest.param(jg.LR(), marks=slow)], ids=repr)
def test_a_wave_has_a_gradient_in_its_level_height_and_frequency(method):
    def exact(theta):
        return 3 * theta[0] + theta[1] * (1 - jnp.cos(3 * theta[2])) / theta[2]

    theta = jnp.array([3.0, 2.0, 1.5])
    est = jg.estimate(rings(wave), theta, key=KEY, n=20_000, method=method)
    assert_near(est.value, est.value_stderr, exact(theta), within=0.03)
    assert_grad(est, jax.grad(exact)(theta), within=0.06)


@slow
@pytest.mark.parametrize("method", [jg.Auto(), jg.LR()], ids=repr)
def test_a_table_starts_again_and_may_be_at_its_peak(method):
    rates, hours = np.linspace(1, 4, 12), np.repeat([1.0, 0.5], [2, 10])
    model = rings(lambda theta: Rate.table(theta, every=0.5), until=7.0)
    assert_grad(jg.estimate(model, rates, key=KEY, n=20_000, method=method), hours, within=0.04)


@slow
def test_a_jump_in_the_rate_may_move():
    model = rings(lambda theta: Rate(lambda t: jnp.where(t < theta[0], theta[1], 1), peak=theta[1]))
    theta = np.array([1.0, 4.0])
    assert_grad(jg.estimate(model, theta, key=KEY, n=200_000), [3.0, 1.0], within=0.06)
    with pytest.raises(jg.NotApplicableError, match="a decision"):
        jg.estimate(model, theta, key=KEY, n=100, method=jg.LR())


@slow
def test_a_peak_has_no_gradient():
    est = jg.estimate(rings(lambda theta: Rate(lambda t: t, peak=theta)), 5.0, key=KEY, n=20_000)
    assert_near(est.value, est.value_stderr, 4.5, within=0.02)
    assert est.grad == 0


@slow
def test_a_table_needs_no_window_when_lives_move_past_its_steps():
    """Calls count until a life ends that is uniform on (0, theta)."""
    model = jg.Events(
        lambda theta, is_open: {
            "call": Clock(rate=Rate.table([1.0, 3.0]), active=is_open),
            "closing": Clock(dist.Uniform(0.0, theta), active=is_open),
        },
        lambda theta: True,
        lambda theta, is_open, event: (is_open & ~event["closing"], event["call"]),
        until=5.0,
    )
    est = jg.estimate(model, 1.8, key=KEY, n=20_000)
    assert_grad(est, jax.grad(lambda b: (0.5 + (b - 1) + 1.5 * (b - 1) ** 2) / b)(1.8), within=0.02)
    assert "window" not in est.method


@slow
def test_reactions_take_a_rate_as_a_constant_or_as_the_whole():
    reactions = {
        "-> A": lambda theta, counts: Rate(lambda t: theta * t, peak=2 * theta),
        "A ->": Rate(lambda t: t, peak=2.0),
    }
    est = jg.estimate(models.reaction_network({"A": 5}, reactions, 2.0), 3.0, key=KEY, n=20_000)
    survival = np.exp(-2.0)
    assert_near(est.value, est.value_stderr, 5 * survival + 3 * (1 - survival), within=0.02)
    assert_grad(est, 1 - survival, within=0.02)


@pytest.mark.parametrize(
    "fn", [lambda t: jnp.sin(jnp.pi * t / 3), lambda t: jnp.take(jnp.ones(3), t.astype(int))]
)
def test_a_rate_may_run_out_at_the_very_end(fn):
    run = jg.history(rings(lambda theta: Rate(fn, peak=1.0)), 1.0, key=KEY)
    assert run.outcome == "it ended at time 3"


def test_a_history_leaves_out_the_candidates_that_did_not_ring():
    run = jg.history(rings(lambda theta: Rate.table([0.0, 20.0]), until=2.0), 1.0, key=KEY)
    assert set(run.event[1:-1]) == {"call"}
    assert run.time[1] > 1


@pytest.mark.parametrize(
    ("rate", "options", "message"),
    [
        (lambda: Rate(lambda t: t, peak=2.0), {}, "'call' is unsound: its rate is above its peak"),
        (lambda: Rate(lambda t: 1.0, peak=0.0), {}, "above its peak"),
        (lambda: Rate(lambda t: 1 - t, peak=2.0), {}, "negative"),
        (lambda: Rate(lambda t: 0.0, peak=1.0), {"until": np.inf, "max_events": 99}, "max_events"),
        (lambda: Rate(lambda t: t, peak=-1.0), {}, "The peak of a Rate"),
        (lambda: Rate(2.0, peak=2.0), {}, "The fn of a Rate"),
        (lambda: Rate.table([]), {}, "list of rates"),
        (lambda: Rate.table([1.0], every=0), {}, "every must be"),
    ],
)
def test_a_bad_rate_is_named(rate, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jg.estimate(rings(lambda theta: rate(), **options), 1.0, key=KEY, n=10)


def test_a_rate_is_not_a_life():
    with pytest.raises(TypeError, match=r"Clock\(rate=Rate"):
        Clock(Rate.table([1.0]))
