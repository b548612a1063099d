"""What a single run does, and how it fails."""

import pickle

import jax.numpy as jnp
import numpy as np
import pytest

import jaxgrad as jg
from jaxgrad import Clock, dist, plot
from tests.events import cases
from tests.helpers import KEY


def timeline(clocks, until=4.0, **options):
    """The state is the number of events so far."""
    return jg.Events(clocks, lambda t: 0, lambda t, n, e: (n + 1, 1.0), until=until, **options)


def rings(model):
    run = jg.history(model, 1.0, key=KEY)
    return list(zip(run.time.tolist(), run.event, strict=True))[1:-1]


@pytest.mark.slow
def test_ties_go_in_the_order_declared_and_before_the_end():
    model = timeline(lambda t, n: {"b": Clock(2.0), "a": Clock(np.array([4.0, 2.0]))})
    assert rings(model) == [(2, "b"), (2, "a[1]"), (4, "b"), (4, "a[0]"), (4, "a[1]")]


@pytest.mark.slow
def test_a_clock_is_cancelled_reset_and_paused():
    def clocks(theta, n):
        return {
            "tick": Clock(1.0, active=n < 2),
            "cancelled": Clock(1.5, active=n != 1),
            "reset": Clock(1.75, reset_by="tick"),
            "paused": Clock(1.25, speed=n != 1, active=n < 3),
        }

    assert rings(timeline(clocks)) == [
        (1, "tick"), (2, "tick"), (2.25, "paused"), (3.5, "cancelled"), (3.75, "reset")
    ]  # fmt: skip


def test_the_three_costs_add_up_after_the_warm_up():
    model = jg.Events(
        lambda t, n: {"tick": Clock(t)},
        lambda t: 0,
        lambda t, n, event: (n + 1, {"both": event.time, "ticks": 1}),
        until=4.5,
        warmup=2.0,
        cost_rate=lambda t, n: {"both": n},
        final=lambda t, n: {"last": n},
    )
    u = jnp.full(model.shape, 0.5)
    assert model(1.0, u) == {"both": 3 + 4 + 2 + 3 + 2, "ticks": 2, "last": 4}
    stopped = model.replace(reduce="mean", stop=lambda t, n: n == 4)
    assert stopped(1.0, u) == {"both": (3 + 4 + 2 + 3) / 2, "ticks": 1, "last": 2}


@pytest.mark.slow
def test_a_history_is_the_replication_that_was_estimated():
    model, theta, _ = cases.mm1k(cases.by_rate, cases.by_law)
    run = jg.history(model, theta, key=KEY, index=3)
    area = model(theta, jg.uniforms(model, theta, key=KEY, index=3))["area"]
    np.testing.assert_allclose((run.state[:-1] * np.diff(run.time)).sum(), area, rtol=1e-5)
    assert run.records()[1] == {"time": run.time[1], "event": "arrival", "state": 1}
    assert "it ended at time 20" in repr(run)
    assert pickle.loads(pickle.dumps(run)).event == run.event
    assert len(plot.history(run).lines[0].get_xdata()) == len(run.event)
    assert len(jg.history(model, theta, key=KEY, most=5).event) == 6


@pytest.mark.parametrize(
    ("clock", "options", "message"),
    [
        (lambda t, n: Clock(t - n), {}, "'a'.*life is negative.*after 2 events.*state 2"),
        (lambda t, n: Clock(rate=1.5 * t - n), {"until": 99}, "'a'.*rate is negative"),
        (lambda t, n: Clock(t, speed=0.5 - n), {}, "speed is negative"),
        (lambda t, n: Clock(dist.Exponential(mean=t - n)), {"until": 99}, "mean of its law"),
        (lambda t, n: Clock(t, active=n < 2), {"until": np.inf}, "No clock is running.*stop="),
        (lambda t, n: Clock(rate=t), {"until": np.inf, "max_events": 50}, "max_events = 50"),
        (lambda t, n: Clock(0.0), {}, "at one instant"),
    ],
)
def test_a_fault_is_named(clock, options, message):
    model = timeline(lambda t, n: {"a": clock(t, n)}, **options)
    with pytest.raises(ValueError, match=message):
        jg.estimate(model, 1.0, key=KEY, n=64, method=jg.FDC())


@pytest.mark.slow
def test_a_fault_that_only_a_side_run_meets_is_named():
    """No main run rings at a rate of 0, but the gradient adds a ring."""
    model = timeline(lambda t, n: {"a": Clock(rate=t), "b": Clock(rate=-1.0, active=n > 0)})
    with pytest.raises(jg.NonFiniteError, match=r"an event more.*'b' is unsound: its rate is neg"):
        jg.estimate(model, 0.0, key=KEY, n=64)


@pytest.mark.slow
def test_a_fault_in_some_runs_only_is_not_lost():
    model = timeline(lambda t, n: {"a": Clock(rate=t)}, max_events=10)
    with pytest.raises(ValueError, match=r"max_events.*index=(\d+)") as raised:
        jg.estimate(model, 1.0, key=KEY, n=4000)
    index = int(str(raised.value).split("index=")[1][:-2])
    assert "failed" in jg.history(model, 1.0, key=KEY, index=index).outcome


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"clocks": lambda t, n: {"a": 1.0}}, "dict from names to clocks"),
        ({"clocks": lambda t, n: {"a": Clock(1.0, rate=1.0)}}, "exactly one"),
        ({"clocks": lambda t, n: {"a": Clock(1.0, reset_by="b")}}, "reset by 'b'"),
        ({"fire": lambda t, n, event: (n, event["b"])}, r"event\['b'\].*\['a'\]"),
        ({"clocks": lambda t, n: {"a": Clock(dist.Dirichlet([1, 1]))}}, "as an input"),
        (
            {"clocks": lambda t, n: {"a": Clock(dist.Mixture([1], [dist.Poisson(1)]))}},
            "as an input",
        ),
        ({"fire": lambda t, n, event: n}, "fire must return a pair"),
        ({"fire": lambda t, n, event: (n, None)}, "no cost"),
        ({"fire": lambda t, n, event: (n + 1 if event["a"] else n, 1)}, "jnp.where"),
        ({"cost_rate": lambda t, n: {"n": n}}, "do not add up"),
        ({"inputs": lambda t, n: {"a": dist.Uniform()}}, "both a clock and an input"),
        ({"until": 1.0, "warmup": 2.0}, "after the warm-up"),
    ],
)
def test_a_mistake_in_the_model_is_named(changes, message):
    with pytest.raises((TypeError, ValueError), match=message):
        timeline(lambda t, n: {"a": Clock(t)}).replace(**changes)(1.0, jnp.full(4, 0.5))
