"""The two builders of event models, against exact values and against Ciw and rebop."""

import ciw
import jax
import numpy as np
import pytest
import rebop

import jaxgrad as jg
from jaxgrad import dist, models
from jaxgrad.models import Source, Station
from tests.events.test_gradients import assert_true
from tests.events.truth import TRUTH
from tests.helpers import KEY, assert_grad, assert_near
from tests.models.peers import assert_as_ciw, ciw_measures, ciw_records

pytestmark = pytest.mark.usefixtures("pairs_always")

slow = pytest.mark.slow
GENE = {"-> M": "k_m", "M -> M + P": "k_p", "M ->": "g_m", "P ->": "g_p"}
GENE_RATES = {"k_m": 0.6, "k_p": 1.7329, "g_m": 0.3466, "g_p": 0.0023}


def births(times, output):
    return models.reaction_network(
        {"X": 0}, {"-> X": "birth", "X ->": "death"}, times, output=output
    )


REACTIONS = {
    "birth_death": (
        births(
            2.0, lambda n: {"count": n["X"], "square": n["X"] ** 2, "at_least_10": n["X"] >= 10}
        ),
        {"birth": 10.0, "death": 1.0},
    ),
    "birth_death_slow": (births(20.0, lambda n: {"count": n["X"]}), {"birth": 0.1, "death": 0.1}),
    "gene_expression": (
        models.reaction_network(
            {"M": 0, "P": 0},
            GENE,
            20.0,
            output=lambda n: {"protein": n["P"], "protein_square": n["P"] ** 2},
        ),
        GENE_RATES,
    ),
    "toggle_switch": (
        models.reaction_network(
            {"U": 0, "V": 0},
            {
                "-> U": lambda t, n: t["a1"] / (1 + n["V"] ** t["b"]),
                "-> V": lambda t, n: t["a2"] / (1 + n["U"] ** t["g"]),
                "U ->": 1.0,
                "V ->": 1.0,
            },
            10.0,
            output=lambda n: {"u": n["U"], "v": n["V"], "u_ahead": n["U"] > n["V"]},
        ),
        {"a1": 50.0, "a2": 16.0, "b": 2.5, "g": 1.0},
    ),
}


@pytest.mark.heavy
@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[slow] * (n != "birth_death")) for n in REACTIONS]
)
def test_reactions_have_their_exact_gradients(name):
    model, theta = REACTIONS[name]
    methods = [(jg.Auto(), 40_000, 0.1)]
    if name == "toggle_switch":  # whose pairs part for good, so that Auto's samples are skewed
        methods = [(jg.Auto(), 8192, 0.5), (jg.LR(), 40_000, 0.1)]
    for method, n, share in methods:
        est = jg.estimate(model, theta, key=KEY, n=n, method=method, check=len(methods) == 1)
        assert_true(est, theta, TRUTH[name], share)


@slow
def test_counts_are_read_at_several_times():
    times, theta = np.array([0.5, 1.0, 2.0]), {"birth": 10.0, "death": 1.0}
    truth = jax.jacfwd(lambda t: t["birth"] / t["death"] * -jax.numpy.expm1(-t["death"] * times))(
        theta
    )
    assert_grad(
        jg.estimate(births(times, None), theta, key=KEY, n=10_000), {"X": truth}, within=0.1
    )


@slow
def test_reactions_agree_with_rebop():
    first = {"A": 30, "B": 20, "D": 0, "C": 0}
    peer = rebop.Gillespie()
    reactions = [
        (0.02, "AA", "D"),
        (0.5, "D", "AA"),
        (0.03, "DB", "C"),
        (0.2, "C", "B"),
        (2.0, "", "A"),
    ]
    for rate, taken, made in reactions:
        peer.add_reaction(rate, list(taken), list(made))
    runs = [peer.run(first, tmax=4, nb_steps=2, rng=seed) for seed in range(2000)]
    equations = {
        f"{' + '.join(taken)} -> {' + '.join(made)}": rate for rate, taken, made in reactions
    }
    est = jg.estimate(models.reaction_network(first, equations, [2, 4]), 1.0, key=KEY, n=20_000)
    for name in first:
        counts = np.array([run[name].values[1:] for run in runs])
        error = counts.std(0) / len(runs) ** 0.5
        assert_near(
            est.value[name], est.value_stderr[name], counts.mean(0), within=0.05, truth_error=error
        )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (({"A": 1}, {"A -> B": 1.0}, 1.0), "names 'B'"),
        (({"A": 1}, {"A": 1.0}, 1.0), "written like"),
        (({"A": -1}, {"A ->": 1.0}, 1.0), "whole numbers"),
        (({"A": 1}, {"A ->": 1.0}, [2.0, 1.0]), "rising"),
    ],
)
def test_bad_reactions(arguments, message):
    with pytest.raises(ValueError, match=message):
        models.reaction_network(*arguments)


def exponential(rate):
    return dist.Exponential(rate=rate)


@slow
@pytest.mark.heavy
def test_a_network_has_the_exact_gradient_of_blocking():
    def network(t):
        return {
            "job": Source(exponential(t["lam"]), "first"),
            "first": Station(exponential(t["mu1"]), "second", capacity=3),
            "second": Station(exponential(t["mu2"]), capacity=2, blocks=True),
        }

    def outputs(mean):
        places = [
            ("departures", "throughput", "second"),
            ("lost", "lost", "first"),
            ("blocked_time", "blocked", "first"),
        ]
        return {name: mean[measure][station]["job"] for name, measure, station in places}

    theta, model = (
        {"lam": 1.0, "mu1": 1.5, "mu2": 1.2},
        models.queueing_network(network, 20.0, reduce="sum"),
    )
    assert_true(
        jg.estimate(model, theta, key=KEY, n=20_000).apply(outputs), theta, TRUTH["tandem_blocking"]
    )


@slow
@pytest.mark.heavy
def test_mean_waits_have_their_gradient_in_a_routing_probability():
    def network(t):
        return {
            "job": Source(exponential(1.0), {"fast": t[0], "slow": 1 - t[0]}),
            "fast": Station(t[1]),
            "slow": Station(exponential(1.0)),
        }

    def exact(t):
        load = t[0] * t[1]
        return {"fast": load * t[1] / (2 - 2 * load), "slow": (1 - t[0]) / t[0]}

    theta, model = (
        np.array([0.6, 0.7]),
        models.queueing_network(network, 1.0, report=["waiting", "admitted"]),
    )
    est = jg.steady_state(model, theta, key=KEY, budget=4_000_000).apply(models.mean_waits)
    assert_grad(est, jax.jacfwd(exact)(theta), within=0.15)


def blocking_and_routing():
    ours = {
        "job": Source(exponential(1.6), "a"),
        "a": Station(dist.Uniform(0.5, 1.5), {"b": 0.6, "c": 0.3}, servers=2, capacity=5),
        "b": Station(exponential(1.2), "c", capacity=2, blocks=True),
        "c": Station(0.7, capacity=1, blocks=True),
    }
    laws = ciw.dists
    return ours, {
        "arrival_distributions": {"job": [laws.Exponential(1.6), None, None]},
        "service_distributions": {
            "job": [laws.Uniform(0.5, 1.5), laws.Exponential(1.2), laws.Deterministic(0.7)]
        },
        "routing": {"job": [[0.0, 0.6, 0.3], [0.0, 0.0, 1.0], [0.0, 0.0, 0.0]]},
        "number_of_servers": [2, 1, 1],
        "queue_capacities": [3, 1, 0],
    }


def priorities_and_shifts():
    service = {"urgent": dist.Uniform(0.2, 0.8), "routine": dist.Uniform(0.5, 1.5)}
    ours = {
        "urgent": Source(exponential(0.6), "a", priority=0),
        "routine": Source(exponential(0.5), "a", priority=1),
        "a": Station(service, "b", preemptive=True),
        "b": Station(service, "c"),
        "c": Station(exponential(1.0), servers=[(3.0, 0), (7.0, 2)], preemptive=True),
    }
    laws = ciw.dists
    rest = [[0.0, 1.0, 0.0], [0.0, 0.0, 1.0], [0.0, 0.0, 0.0]]
    return ours, {
        "arrival_distributions": {
            "urgent": [laws.Exponential(0.6), None, None],
            "routine": [laws.Exponential(0.5), None, None],
        },
        "service_distributions": {
            "urgent": [laws.Uniform(0.2, 0.8), laws.Uniform(0.2, 0.8), laws.Exponential(1.0)],
            "routine": [laws.Uniform(0.5, 1.5), laws.Uniform(0.5, 1.5), laws.Exponential(1.0)],
        },
        "routing": {"urgent": rest, "routine": rest},
        "number_of_servers": [1, 1, ciw.Schedule([0, 2], [3.0, 10.0], preemption="resume")],
        "priority_classes": ({"urgent": 0, "routine": 1}, ["resume", False, "resume"]),
    }


def impatience_and_the_shorter_queue():
    patience = {"one": 1.0, "two": exponential(0.5)}
    ours = {
        "one": Source(exponential(1.0), "a"),
        "two": Source(dist.Uniform(0.5, 1.5), "a"),
        "a": Station(
            exponential(1.0), ["b", "c"], servers=2, patience=patience, balking=lambda n: n / 10
        ),
        "b": Station(dist.Uniform(0.5, 1.5)),
        "c": Station(1.2),
    }
    laws, routes = ciw.dists, ciw.routing

    def each(make):
        return {"one": make(), "two": make()}

    return ours, {
        "arrival_distributions": {
            "one": [laws.Exponential(1.0), None, None],
            "two": [laws.Uniform(0.5, 1.5), None, None],
        },
        "service_distributions": each(
            lambda: [laws.Exponential(1.0), laws.Uniform(0.5, 1.5), laws.Deterministic(1.2)]
        ),
        "routing": each(
            lambda: routes.NetworkRouting(
                [routes.LoadBalancing([2, 3], "order"), routes.Leave(), routes.Leave()]
            )
        ),
        "number_of_servers": [2, 1, 1],
        "baulking_functions": each(lambda: [lambda n, **_: n / 10, None, None]),
        "reneging_time_distributions": {
            "one": [laws.Deterministic(1.0), None, None],
            "two": [laws.Exponential(0.5), None, None],
        },
    }


@pytest.mark.long
@pytest.mark.heavy
@pytest.mark.parametrize(
    "case", [blocking_and_routing, priorities_and_shifts, impatience_and_the_shorter_queue]
)
def test_networks_agree_with_ciw(case):
    until = 50.5
    report = ["throughput", "lost", "balked", "reneged", "present"]
    model = models.queueing_network(
        lambda t: case()[0], until, report=report, reduce="sum", longest=12
    )
    est = jg.estimate(model, 1.0, key=KEY, n=4096, check=False)
    runs = (ciw_records(lambda: case()[1], seed, until) for seed in range(400))
    assert_as_ciw(est, [ciw_measures(run, until) for run in runs])


@pytest.mark.parametrize(
    ("parts", "message"),
    [
        ({"desk": Station(1.0)}, "a Source and a Station"),
        ({"job": Source(1.0, "dusk"), "desk": Station(1.0)}, "leads to 'dusk'"),
        ({"job": Source(1.0, {"desk": 1.2}), "desk": Station(1.0)}, "add up to 1"),
        ({"job": Source(0.1, "desk"), "desk": Station(9.0, patience=9.0)}, "raise longest="),
    ],
)
def test_bad_networks(parts, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jg.estimate(models.queueing_network(lambda t: parts, 10.0), 1.0, key=KEY, n=10)
