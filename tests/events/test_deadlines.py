"""Deadlines that tie with the end or with each other, which needs no window."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxgrad as jg
from jaxgrad import Clock, Deadline, dist
from tests.helpers import KEY, assert_grad

pytestmark = pytest.mark.usefixtures("pairs_always")

slow = pytest.mark.slow
THETA = np.array([1.2, 0.7])


def one_order(arrival, **options):
    """An order comes, and 1 is paid when it has been there for `theta[1]`."""
    return jg.Events(
        lambda theta, stage: {
            "order": arrival(theta[0], stage == 0),
            "due": Deadline(theta[1], stage == 1),
        },
        lambda theta: 0,
        lambda theta, stage, event: (stage + 1, event["due"]),
        **options,
    )


def by_rate(scale, active):
    return Clock(rate=1 / scale, active=active)


def by_life(scale, active):
    return Clock(dist.Weibull(concentration=2.0, scale=scale), active)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("arrival", "power", "options"),
    [
        (by_rate, 1, {"until": 2.0}),
        pytest.param(by_life, 2, {"until": 2.0, "warmup": 1.0}, marks=slow),
        pytest.param(by_rate, 1, {"until": [1.0, 1.1, 2.0]}, marks=slow),
    ],
)
def test_a_deadline_passes_the_end_the_warm_up_and_each_reading(arrival, power, options):
    def exact(theta):
        ends = np.append(options.get("warmup", 0.0), options["until"])
        return -jnp.diff(jnp.exp(-((jnp.maximum(ends - theta[1], 0) / theta[0]) ** power)))

    est = jg.estimate(one_order(arrival, **options), THETA, key=KEY, n=40_000)
    assert_grad(est, jax.jacfwd(exact)(THETA), within=0.02)
    assert "window" not in est.method


@slow
def test_two_deadlines_pass_each_other():
    """An order must be ready, `theta[0]` after it came, before a van leaves at `theta[1]`."""

    def clocks(theta, state):
        return {
            "order": Clock(rate=1.0, active=state["stage"] == 0),
            "ready": Deadline(theta[0], state["stage"] == 1),
            "van": Deadline(theta[1], state["waits"]),
        }

    def fire(theta, state, event):
        stage, waits = state["stage"] + ~event["van"], state["waits"] & ~event["van"]
        return {"stage": stage, "waits": waits}, event["ready"] & waits

    model = jg.Events(clocks, lambda theta: {"stage": 0, "waits": True}, fire, until=5.0)
    est = jg.estimate(model, np.array([0.5, 1.5]), key=KEY, n=20_000)
    assert_grad(est, np.exp(-1) * np.array([-1, 1]), within=0.01)


def test_a_deadline_may_not_set_a_fixed_life():
    model = jg.Events(
        lambda theta, n: {"tick": Deadline(1.0)},
        lambda theta: 0,
        lambda theta, n, event: (n, 1.0),
        until=3.0,
    )
    with pytest.raises(ValueError, match="Make 'tick' a Clock"):
        jg.estimate(model, 1.0, key=KEY, n=10)


@pytest.mark.parametrize("life", [dist.Exponential(mean=1.0), [1.0, 2.0]])
def test_a_deadline_is_one_number(life):
    with pytest.raises(TypeError, match="one number"):
        Deadline(life)
