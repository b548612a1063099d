"""Each method against derivatives that were found without simulation."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxgrad as jg
from jaxgrad import Clock, dist
from tests.events import cases
from tests.events.cases import by_law, by_rate
from tests.events.truth import TRUTH
from tests.helpers import KEY, assert_grad, assert_near

pytestmark = pytest.mark.usefixtures("pairs_always")

slow = pytest.mark.slow


def assert_true(est, theta, truth, share=0.06):
    """With standard errors below a share of each output's largest figure."""
    for name, row in truth.items():
        pairs = (est.value, est.grad), (est.value_stderr, est.grad_stderr)
        found = ([value[name], *(grad[name][p] for p in theta)] for value, grad in pairs)
        assert_near(*found, row, within=share * np.abs(row).max())


@pytest.mark.parametrize(
    "case",
    [
        pytest.param(cases.mm1k(), id="rates"),
        pytest.param(cases.age_replacement(), id="ties", marks=slow),
        pytest.param(cases.mm1k(by_rate, by_law), id="mixed", marks=slow),
        pytest.param(cases.mm1k(by_law, by_law), id="lives", marks=slow),
        pytest.param(cases.erlang_a(), id="erlang_a", marks=slow),
        pytest.param(cases.mm1_patience(), id="patience", marks=slow),
        pytest.param(cases.tandem_blocking(), id="blocking", marks=slow),
        pytest.param(cases.time_varying(), id="time_varying", marks=slow),
        pytest.param(cases.hitting(), id="hitting", marks=slow),
        pytest.param(cases.hitting(by_law), id="hitting_by_lives", marks=slow),
        pytest.param(cases.sir("markov"), id="sir", marks=slow),
        pytest.param(cases.sir("fixed"), id="sir_fixed", marks=slow),
    ],
)
@pytest.mark.heavy
def test_auto(case):
    model, theta, truth = case
    assert_true(jg.estimate(model, theta, key=KEY, n=40_000), theta, truth, share=0.2)


@pytest.mark.parametrize("method", [jg.LR(), jg.FDC(0.05), jg.FD(0.05), jg.SPSA(0.05)], ids=repr)
@pytest.mark.slow
@pytest.mark.heavy
def test_other_methods(method):
    model, theta, truth = cases.tandem_blocking()
    est = jg.estimate(model, theta, key=KEY, n=20_000, method=method)
    assert_true(est, theta, truth, share=0.15)


@pytest.mark.slow
def test_lr_names_what_it_cannot_score():
    refused = {
        "the end": cases.mm1k(),
        "the fixed life of 'leave'": cases.mm1_patience(),
        "a decision at cases.py": cases.hitting(),
    }
    for what, (model, theta, _) in refused.items():
        with pytest.raises(jg.NotApplicableError, match=f"theta moves {what}.*Use Auto"):
            jg.estimate(model, theta, key=KEY, n=100, method=jg.LR())


@pytest.mark.parametrize(
    "method", [jg.WD(), jg.RPA(), jg.SPA(), jg.APA(), jg.IPA("reverse")], ids=repr
)
def test_methods_with_no_form_for_events_say_so(method):
    model, theta, _ = cases.erlang_a()
    with pytest.raises(jg.NotApplicableError, match="event model"):
        jg.estimate(model, theta, key=KEY, n=100, method=method)


def counter(clock, fire=lambda theta, n, event: (n + 1, 1.0), **options):
    return jg.Events(lambda theta, n: {"tick": clock(theta, n)}, lambda theta: 0, fire, **options)


@pytest.mark.slow
def test_ipa_warns_only_where_it_is_biased():
    def tick(theta, n):
        return Clock(dist.Exponential(mean=theta))

    with pytest.warns(jg.BiasWarning, match="order of events.*The bias is about"):
        jg.estimate(counter(tick, until=3.0), 0.5, key=KEY, n=2000, method=jg.IPA())
    with pytest.warns(jg.BiasWarning, match="may be biased"):
        jax.grad(jg.expectation(counter(tick, until=3.0), method=jg.IPA()))(0.5, KEY)
    timed = counter(tick, until=np.inf, stop=lambda t, n: n == 3, cost_rate=lambda t, n: 1.0)
    assert_grad(jg.estimate(timed, 0.5, key=KEY, n=2000, method=jg.IPA()), 3.0, within=0.05)


@pytest.mark.slow
def test_a_rate_of_zero_has_its_one_sided_derivative():
    model = counter(lambda theta, n: Clock(rate=theta[0] + theta[1] * n), until=1.0)
    theta = np.array([0.0, 1.0])
    est = jg.estimate(model, theta, key=KEY, n=4000)
    assert_grad(est, [np.e - 1, 0], within=0.05)
    with pytest.raises(jg.NonFiniteError, match="exactly 0"):
        jg.estimate(model, theta, key=KEY, n=100, method=jg.LR())


@slow
@pytest.mark.parametrize("method", [jg.Auto(), jg.LR()], ids=repr)
def test_inputs_and_a_law_that_reads_the_state(method):
    """Three stages, of which the k-th has a mean of k theta, and each succeeds by a coin."""
    model = jg.Events(
        lambda t, s: {
            "stage": Clock(dist.Exponential(mean=t[0] * (1 + s))),
            "idle": Clock(rate=1.0),
        },
        lambda t: 0,
        lambda t, s, event: (
            s + event["stage"] * event["coin"],
            event["stage"] * (event["size"] > 1),
        ),
        until=np.inf,
        stop=lambda t, s: s == 3,
        inputs=lambda t, s: {"coin": dist.Bernoulli(t[1]), "size": dist.Exponential(mean=t[2])},
        cost_rate=lambda t, s: 1.0,
    )
    theta = np.array([0.5, 0.7, 2.0])
    truth = jax.grad(lambda t: (6 * t[0] + 3 * jnp.exp(-1 / t[2])) / t[1])(theta)
    assert_grad(jg.estimate(model, theta, key=KEY, n=40_000, method=method), truth, within=0.3)


@slow
def test_a_speed_that_moves():
    """A fixed job is worked on at speed theta until a failure, and then at speed 1."""
    model = jg.Events(
        lambda t, s: {
            "job": Clock(2.0, speed=jnp.where(s == 0, t, 1.0)),
            "failure": Clock(dist.Exponential(mean=1.0), active=s == 0),
        },
        lambda t: 0,
        lambda t, s, event: (jnp.where(event["job"], 2, 1), event["job"]),
        until=1.5,
        stop=lambda t, s: s == 2,
    )
    # It is done in time if the failure comes after 0.5 / (theta - 1).
    truth = jax.grad(lambda t: jnp.exp(-0.5 / (t - 1)))(2.0)
    assert_grad(jg.estimate(model, 2.0, key=KEY, n=200_000), truth, within=0.02)


@slow
@pytest.mark.heavy
def test_a_threshold_on_a_sum_of_earlier_draws_counts_once():
    """The condition is read by the clocks and the costs, after every event."""
    model = jg.Events(
        lambda t, x: {"gain": Clock(rate=1.0, active=x < t), "idle": Clock(rate=0.5)},
        lambda t: 0.0,
        lambda t, x, event: (x + event["gain"] * event["size"], None),
        until=20.0,
        inputs=lambda t, x: {"size": dist.Exponential(mean=0.5)},
        cost_rate=lambda t, x: t > x,
    )
    assert_grad(jg.estimate(model, 1.0, key=KEY, n=100_000), 2.0, within=0.1)


@slow
@pytest.mark.heavy
@pytest.mark.parametrize(
    "name", ["erlang_a", "mm1_patience", "tandem_blocking", "age_replacement", "weibull", "fixed"]
)
def test_the_long_run(name):
    model, theta = cases.long_runs()[name]
    est = jg.steady_state(model, theta, key=KEY, budget=4_000_000)
    assert_true(est, theta, TRUTH[f"{name}_long_run"], share=0.1)


@slow
def test_lives_whose_hazards_have_no_closed_form():
    """Each clock rings once at most, so its count has its cdf for a mean."""

    def laws(theta):
        return {
            "gamma": dist.Gamma(2.0, scale=theta[0]),
            "lognormal": dist.LogNormal(theta[1], 0.5),
        }

    model = jg.Events(
        lambda theta, rung: {n: Clock(law, active=~rung[n]) for n, law in laws(theta).items()},
        lambda theta: {"gamma": False, "lognormal": False},
        lambda theta, rung, event: ({n: rung[n] | event[n] for n in rung}, None),
        until=1.0,
        final=lambda theta, rung: rung,
    )
    theta = np.array([0.5, -0.3])
    truth = jax.jacfwd(lambda theta: {n: law.cdf(1.0) for n, law in laws(theta).items()})(theta)
    assert_grad(jg.estimate(model, theta, key=KEY, n=100_000), truth, within=0.006)
