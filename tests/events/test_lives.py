"""Lives that theta moves, many parameters, and readings along a run, against exact values."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.linalg import expm
from jax.scipy.special import erf

import jaxgrad as jg
from jaxgrad import Clock, dist
from tests.helpers import KEY, assert_grad, assert_near, assert_same, flat

pytestmark = pytest.mark.usefixtures("pairs_always")

ROOM = 3
PAIRS = 2000  # so few replications that `Auto` keeps to coupled pairs


def queue(arrival, service, until, **options):
    def clocks(theta, n):
        return {"arrival": Clock(rate=arrival(theta, n)), "service": Clock(service(theta), n > 0)}

    def fire(theta, n, event):
        return n + (event["arrival"] & (n < ROOM)) - event["service"], None

    return jg.Events(clocks, lambda t: 0, fire, until=until, cost_rate=lambda t, n: n, **options)


def area(arrivals, scale, until):
    """Under the length of a queue whose service has two exponential phases."""
    length, phase = np.divmod(np.arange(2 * ROOM + 2), 2)
    size = len(length)
    flows = jnp.zeros((size + 1, size + 1))
    for state in range(size):
        if length[state] < ROOM:
            flows = flows.at[state, state + 2].add(arrivals[length[state]])
        if length[state]:
            flows = flows.at[state, state - 3 if phase[state] else state + 1].add(1 / scale)
    flows = (flows - jnp.diag(flows.sum(1))).at[:size, size].set(length)
    return expm(flows * until)[0, size]


def erlang_queue(until, **options):
    return queue(lambda t, n: t[0], lambda t: dist.Gamma(2.0, scale=t[1]), until, **options)


def erlang_area(theta, until):
    return area(jnp.full(ROOM, theta[0]), theta[1], until)


THETA = np.array([1.0, 0.4])


@pytest.mark.slow
@pytest.mark.heavy
def test_a_life_keeps_its_length_and_gets_a_weak_derivative():
    est = jg.estimate(erlang_queue(30.0), THETA, key=KEY, n=PAIRS)
    assert "lives" in est.method
    assert "order" not in est.method
    assert_grad(est, jax.grad(erlang_area)(THETA, 30.0), within=2.5)


@pytest.mark.slow
@pytest.mark.heavy
def test_the_variance_of_a_time_average_falls_with_the_length_of_the_run():
    def service(theta):
        return dist.Weibull(concentration=2.0, scale=theta[1])

    def variance(until):
        model = queue(lambda t, n: t[0], service, until, reduce="mean")
        est = jg.estimate(model, np.array([1.0, 0.9]), key=KEY, n=1024, check=False)
        return (flat(est.grad_stderr) ** 2).sum()

    assert variance(800.0) < variance(50.0) / 10


@pytest.mark.slow
@pytest.mark.heavy
def test_each_cost_meets_only_the_scores_before_it():
    model, truth = erlang_queue(30.0), jax.grad(erlang_area)(THETA, 30.0)
    mean = erlang_area(THETA, 30.0)  # a given baseline brings no control variate
    causal, whole = (
        jg.estimate(model, THETA, key=KEY, n=20_000, method=jg.LR(baseline=mean, causal=c))
        for c in (True, False)
    )
    assert_grad(causal, truth, within=1.5)
    assert_grad(whole, truth, within=2)
    assert (causal.grad_stderr < 0.9 * whole.grad_stderr).all()


def priced_queue():
    """Each arrival rate is the mean of eight parameters, and the last one sets the service."""
    return queue(
        lambda t, n: t[:-1].reshape(ROOM, 8).mean(1)[jnp.minimum(n, ROOM - 1)],
        lambda t: dist.Gamma(2.0, scale=t[-1]),
        until=10.0,
    )


@pytest.mark.slow
@pytest.mark.heavy
@pytest.mark.parametrize(("method", "n"), [(jg.Auto(), PAIRS), (jg.LR(), 20_000)], ids=repr)
def test_many_parameters(method, n):
    theta = np.append(np.linspace(0.5, 1.5, 8 * ROOM), 0.4)
    truth = jax.grad(lambda t: area(t[:-1].reshape(ROOM, 8).mean(1), t[-1], 10.0))(theta)
    est = jg.estimate(priced_queue(), theta, key=KEY, n=n, method=method)
    assert_grad(est, truth, within=np.abs(truth) / 8)


@pytest.mark.slow
def test_among_many_parameters_a_rate_of_zero_is_still_refused_by_lr():
    theta = np.concatenate([np.ones(8), np.zeros(16), [0.4]])
    with pytest.raises(jg.NonFiniteError, match="exactly 0"):
        jg.estimate(priced_queue(), theta, key=KEY, n=100, method=jg.LR())


TIMES = [2.0, 3.0, 9.0]


@pytest.mark.slow
@pytest.mark.heavy
@pytest.mark.parametrize(
    ("method", "n"), [(jg.Auto(), PAIRS), (jg.DPA(), 20_000), (jg.LR(), 20_000)], ids=repr
)
def test_each_stretch_between_readings_has_its_own_total(method, n):
    def totals(theta):
        return jnp.diff(jnp.stack([erlang_area(theta, time) for time in [0.0, *TIMES]]))

    est = jg.estimate(erlang_queue(TIMES), THETA, key=KEY, n=n, method=method)
    assert_near(est.value, est.value_stderr, totals(THETA), within=0.1)
    assert_grad(est, jax.jacfwd(totals)(THETA), within=0.8)


def counter(until, **options):
    return jg.Events(
        lambda theta, n: {"tick": Clock(rate=theta)},
        lambda theta: 0,
        lambda theta, n, event: (n + 1, None),
        until=until,
        final=lambda theta, n: n,
        **options,
    )


@pytest.mark.slow
def test_readings_do_not_depend_on_the_chunk():
    model = counter(TIMES)
    narrow, wide = (jg.estimate(model, 1.5, key=KEY, n=512, chunk=c, check=False) for c in (8, 512))
    assert_same(narrow, wide, rtol=1e-4)
    assert_near(wide.value, wide.value_stderr, 1.5 * np.array(TIMES), within=0.2)


@pytest.mark.slow
def test_a_history_shows_the_readings():
    story = jg.history(counter(TIMES), 1.5, key=KEY)
    shown = [(e, float(t)) for e, t in zip(story.event, story.time, strict=True) if e != "tick"]
    assert shown == [("start", 0), ("reading", 2), ("reading", 3), ("end", 9)]
    outputs = counter(TIMES)(1.5, jg.uniforms(counter(TIMES), 1.5, key=KEY, index=0))
    assert story.state[-1] == outputs[-1]


def test_a_run_that_has_stopped_reads_the_same_from_then_on():
    model = counter([50.0, 60.0], stop=lambda theta, n: n == 2)
    assert jg.expectation(model, 16)(1.5, KEY).tolist() == [2, 2]


@pytest.mark.parametrize(
    ("until", "options", "words"),
    [
        ([], {}, "rising times"),
        ([2.0, 1.0], {}, "rising times"),
        ([1.0, 2.0], {"reduce": "mean"}, "divide each by its length"),
    ],
)
def test_bad_readings_are_refused(until, options, words):
    with pytest.raises(ValueError, match=words):
        counter(until, **options)


def machines(names, bad=None):
    """Each wears out again and again. Under one name they are an array."""

    def clocks(theta, count):
        scales = theta * np.array([1.0, 2.0, 3.0]) * np.where(np.arange(3) == bad, -1, 1)
        laws = (dist.Weibull(concentration=2.0, scale=s) for s in scales.reshape(len(names), -1))
        return {"visit": Clock(rate=1.0)} | dict(zip(names, map(Clock, laws), strict=True))

    def fire(theta, count, event):
        return count, jax.numpy.concatenate([event[name] for name in names])

    return jg.Events(clocks, lambda theta: 0, fire, until=4.0)


@pytest.mark.slow
def test_like_lives_that_are_stacked_keep_their_draws_and_their_names():
    apart, array = (jg.history(machines(names), 1.0, key=KEY) for names in ("abc", "m"))
    np.testing.assert_allclose(apart.time, array.time, rtol=1e-6)
    renamed = {"a[0]": "m[0]", "b[0]": "m[1]", "c[0]": "m[2]"}
    assert [renamed.get(name, name) for name in apart.event] == list(array.event)
    assert "clock 'b' is unsound" in jg.history(machines("abc", bad=1), 1.0, key=KEY).outcome


@pytest.mark.slow
def test_like_lives_that_are_stacked_keep_their_gradient():
    assert_same(
        *(jg.estimate(machines(names), 1.0, key=KEY, n=1024) for names in ("abc", "m")), 1e-4
    )


def infinite_servers(batch):
    """Each arrival takes the first `batch` of 16 places that are free."""

    def clocks(theta, busy):
        stay = dist.Weibull(concentration=2.0, scale=theta[0])
        return {"arrival": Clock(rate=theta[1:].mean()), "stay": Clock(stay, busy)}

    def fire(theta, busy, event):
        taken = event["arrival"] & ~busy & (np.tri(16) @ ~busy <= batch)
        return (busy | taken) & ~event["stay"], event["stay"].sum()

    return jg.Events(clocks, lambda theta: np.zeros(16, bool), fire, until=3.0)


@pytest.mark.slow
@pytest.mark.parametrize("batch", [1, 2])
def test_a_life_among_many_has_the_same_length_if_it_alone_is_drawn(monkeypatch, batch):
    alone = jg.history(infinite_servers(batch), np.array([1.0, 4.0]), key=KEY)
    monkeypatch.setattr("jaxgrad._model.events.life._MANY", np.inf)
    together = jg.history(infinite_servers(batch), np.array([1.0, 4.0]), key=KEY)
    assert alone.event == together.event
    assert sum(name.startswith("stay") for name in alone.event) > 3
    np.testing.assert_allclose(alone.time, together.time, rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "size"), [(jg.Auto(), 12), (jg.LR(), 12), (jg.DPA(), 2)], ids=["Auto", "LR", "DPA"]
)
def test_many_lives_that_are_drawn_one_at_a_time_have_their_gradient(method, size):
    def departures(theta):
        return theta[1:].mean() * (3 - theta[0] * np.pi**0.5 / 2 * erf(3 / theta[0]))

    theta = jnp.ones(size)
    est = jg.estimate(infinite_servers(1), theta, key=KEY, n=8192, method=method)
    assert_grad(est, jax.grad(departures)(theta), within=0.1)
