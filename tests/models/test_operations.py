"""Service levels, closed networks, batches and varying arrivals, against exact values and Ciw."""

import collections
import math

import ciw
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.linalg import expm

import jaxgrad as jg
from jaxgrad import dist, models
from jaxgrad.models import Source, Station
from tests.helpers import KEY, assert_grad, assert_near, flat
from tests.models.peers import assert_as_ciw, ciw_measures, ciw_records

slow = pytest.mark.slow


def exponential(rate):
    return dist.Exponential(rate=rate)


def assert_exact(est, exact, theta, within):
    assert_near(est.value, est.value_stderr, exact(theta), within=within)
    assert_grad(est, jax.jacfwd(exact)(theta), within=within)


def late_in_erlang_a(theta, servers, room=60):
    """Theta is the rates of arrival and service, the threshold, and the rate of leaving."""
    (arrival, service, within, leaving), n = theta, np.arange(1, room)
    ends = jnp.minimum(n, servers) * service + jnp.maximum(n - servers, 0) * leaving
    found = jax.nn.softmax(jnp.append(0, jnp.cumsum(jnp.log(arrival / ends))))[servers:]
    advances = servers * service + np.arange(len(found)) * leaving  # by the number ahead of a job
    generator = jnp.diag(advances[1:], -1) - jnp.diag(advances + leaving)
    return arrival * found @ expm(generator * within).sum(1)


@slow
@pytest.mark.heavy
def test_late_jobs_in_erlang_c():
    def network(t):
        desk = Station(exponential(t[1]), servers=3, within=t[2])
        return {"call": Source(exponential(t[0]), "desk"), "desk": desk}

    def exact(t):
        load = t[0] / t[1]
        full = load**3 / 6 / (1 - load / 3)
        return t[0] * full / (1 + load + load**2 / 2 + full) * jnp.exp(-(3 * t[1] - t[0]) * t[2])

    theta, model = jnp.array([2.0, 1.0, 0.5]), models.queueing_network(network, 1, report=["late"])
    est = jg.steady_state(model, theta, key=KEY, budget=3_000_000)
    assert_exact(est, exact, theta, within=0.03)
    assert "window" not in est.method


@slow
@pytest.mark.heavy
def test_late_jobs_in_erlang_a():
    def network(t):
        desk = Station(exponential(t[1]), servers=3, within=t[2], patience=exponential(t[3]))
        return {"call": Source(exponential(t[0]), "desk"), "desk": desk}

    theta = jnp.array([4.0, 1.0, 0.4, 0.8])
    model = models.queueing_network(network, 60.0, warmup=10.0, report=["late"], longest=16)
    est = jg.estimate(model, theta, key=KEY, n=2000)
    assert_exact(est, lambda t: late_in_erlang_a(t, 3), theta, within=0.04)


@slow
@pytest.mark.heavy
def test_late_jobs_have_a_gradient_in_a_service_law_and_the_threshold_together():
    """A Weibull law of shape 1 is exponential, though the network cannot tell."""

    def network(t):
        desk = Station(dist.Weibull(concentration=1.0, scale=t[0]), within=t[1])
        return {"call": Source(exponential(1.0), "desk"), "desk": desk}

    theta = jnp.array([0.5, 0.6])
    model = models.queueing_network(network, 70.0, warmup=20.0, report=["late"], longest=12)
    est = jg.estimate(model, theta, key=KEY, n=4000)
    assert_exact(est, lambda t: t[0] * jnp.exp((1 - 1 / t[0]) * t[1]), theta, within=0.03)
    assert "window" not in est.method


def mean_values(demands, think, jobs):
    """The throughput and the queues of a closed network, by mean value analysis."""
    present = jnp.zeros(len(demands))
    for n in range(1, jobs + 1):
        stays = demands * (1 + present)
        throughput = n / (think + stays.sum())
        present = throughput * stays
    return throughput, present


@slow
@pytest.mark.heavy
def test_a_closed_network_has_the_values_of_mean_value_analysis():
    def network(t):
        return {
            "van": Source(None, "road", initial=6),
            "road": Station(dist.LogNormal(jnp.log(t[0]) - 0.5, 1.0), "yard", servers=math.inf),
            "yard": Station(exponential(t[1]), {"shop": t[2], "road": 1 - t[2]}),
            "shop": Station(exponential(0.8), "road"),
        }

    def exact(t):
        throughput, present = mean_values(jnp.array([1 / t[1], t[2] / 0.8]), t[0], 6)
        return throughput, present[1]

    theta = jnp.array([3.0, 2.0, 0.3])
    model = models.queueing_network(network, 100.0, warmup=30.0, report=["throughput", "present"])
    est = jg.estimate(model, theta, key=KEY, n=16_384)
    read = est.apply(
        lambda mean: (mean["throughput"]["road"]["van"], mean["present"]["shop"]["van"])
    )
    assert_exact(read, exact, theta, within=0.06)


@slow
@pytest.mark.heavy
def test_open_jobs_slow_a_closed_class_by_their_load():
    def network(t):
        return {
            "user": Source(None, "think", initial=4),
            "batch": Source(exponential(t[0]), "cpu"),
            "think": Station(exponential(0.5), "cpu", servers=math.inf),
            "cpu": Station(exponential(t[1]), {"user": "think"}),
        }

    def exact(t):
        throughput, present = mean_values(jnp.array([1 / (t[1] - t[0])]), 2.0, 4)
        return throughput, t[0] / (t[1] - t[0]) * (1 + present[0])

    theta = jnp.array([0.6, 2.5])
    model = models.queueing_network(network, 100.0, warmup=20.0, report=["throughput", "present"])
    est = jg.estimate(model, theta, key=KEY, n=2000)
    read = est.apply(
        lambda mean: (mean["throughput"]["cpu"]["user"], mean["present"]["cpu"]["batch"])
    )
    assert_exact(read, exact, theta, within=0.03)


@slow
@pytest.mark.heavy
@pytest.mark.parametrize(
    ("batch", "moments"),
    [
        (lambda t: 3, lambda t: (3, 9)),
        (lambda t: dist.Poisson(t[2]), lambda t: (t[2], t[2] + t[2] ** 2)),
    ],
    ids=["fixed", "random"],
)
def test_the_batch_queue(batch, moments):
    def network(t):
        order = Source(exponential(t[0]), "desk", batch=batch(t))
        return {"order": order, "desk": Station(exponential(t[1]))}

    def exact(t):
        mean, square = moments(t)
        return t[0] * (square + mean) / (2 * (t[1] - t[0] * mean))

    theta = jnp.array([1.0, 6.0, 2.0])
    model = models.queueing_network(network, 120.0, warmup=20.0, report=["present"])
    assert_exact(jg.estimate(model, theta, key=KEY, n=4096), exact, theta, within=0.06)


@slow
@pytest.mark.heavy
def test_the_infinite_server_queue_with_a_varying_rate():
    def rate(t, time):
        return t[0] + t[1] * jnp.sin(time)

    def network(t):
        calls = jg.Rate(lambda time: rate(t, time), peak=t[0] + t[1])
        ward = Station(dist.Weibull(concentration=2.0, scale=t[2]), servers=math.inf)
        return {"patient": Source(calls, "ward", initial=2), "ward": ward}

    def exact(t):
        nodes, weights = np.polynomial.legendre.leggauss(40)
        stays = 2 * (nodes + 1)
        gone = -jnp.expm1(-((jnp.append(stays, 4.0) / t[2]) ** 2))
        return 2 * (weights * rate(t, 4 - stays)) @ gone[:-1] + 2 * gone[-1]

    theta = jnp.array([2.0, 1.5, 2.5])
    model = models.queueing_network(network, 4.0, report=["throughput"], reduce="sum", longest=24)
    assert_exact(jg.estimate(model, theta, key=KEY, n=10_000), exact, theta, within=0.08)


@pytest.mark.slow
def test_a_history_follows_a_batch_until_it_is_late():
    """Four come at time 1 and one does not fit. The third starts at 2.2, after a wait of 1.2."""
    parts = {"job": Source(1.0, "desk", batch=4), "desk": Station(0.6, capacity=3, within=0.9)}
    run = jg.history(models.queueing_network(lambda t: parts, 1.95), 1.0, key=KEY)
    assert run.event[1:-1] == ("job arrives", "desk serves job[0]", "desk is late for job[0]")
    assert run.state.recent["desk"]["job"].size.sum(1).tolist() == [0, 2, 1, 0, 0]
    assert run.records()[1]["state.waiting[0, 0]"] == 2


def a_day_in_two_classes(theta=(0.8, 1.0, 0.5)):
    """A table of rates, batches, priorities, both kinds of patience, and shifts."""
    rates, sizes = [0.3, 1.2, 0.6], [1, 2, 4]
    patience = {"vip": exponential(0.5), "other": dist.Uniform(0.3, 3.0)}
    batch = dist.Discrete(sizes, [0.5, 0.3, 0.2])
    ours = {
        "vip": Source(jg.Rate.table(theta[0] * jnp.array(rates), 7.0), "a"),
        "other": Source(exponential(0.5), "a", priority=1, batch=batch),
        "a": Station(
            dist.Uniform(0.5, 1.5),
            {"other": {"b": 0.7}},
            servers=2,
            capacity=7,
            patience=patience,
            within={"vip": theta[2] / 2, "other": 0.9},
        ),
        "b": Station(
            exponential(theta[1]), servers=[(3.0, 0), (7.0, 2)], preemptive=True, within=theta[2]
        ),
    }
    laws = ciw.dists
    service = [laws.Uniform(0.5, 1.5), laws.Exponential(1.0)]
    return ours, lambda: {
        "arrival_distributions": {
            "vip": [laws.PoissonIntervals([0.8 * r for r in rates], [7.0, 14.0, 21.0], 200), None],
            "other": [laws.Exponential(0.5), None],
        },
        "batching_distributions": {
            "vip": [laws.Deterministic(1)] * 2,
            "other": [laws.Pmf(sizes, [0.5, 0.3, 0.2]), laws.Deterministic(1)],
        },
        "service_distributions": {"vip": service, "other": service},
        "reneging_time_distributions": {
            "vip": [laws.Exponential(0.5), None],
            "other": [laws.Uniform(0.3, 3.0), None],
        },
        "routing": {"vip": [[0.0, 0.0], [0.0, 0.0]], "other": [[0.0, 0.7], [0.0, 0.0]]},
        "number_of_servers": [2, ciw.Schedule([0, 2], [3.0, 10.0], preemption="resume")],
        "queue_capacities": [5, math.inf],
        "priority_classes": {"vip": 0, "other": 1},
    }


def a_fleet_and_its_visitors(theta=(0.8, 1.0, 0.5)):
    """A closed class and an open one of equal priority, a pure delay, routing and blocking."""
    ours = {
        "van": Source(None, "a", initial=6),
        "visitor": Source(exponential(theta[0] / 2), "b", batch=2),
        "a": Station({"van": dist.LogNormal(1.0, 0.5)}, {"van": "b"}, servers=math.inf),
        "b": Station(
            exponential(theta[1]), {"van": {"a": 0.6, "c": 0.4}}, servers=3, within=theta[2]
        ),
        "c": Station({"van": dist.Uniform(1.0, 2.0)}, "a", capacity=2, blocks=True, within=0.8),
    }
    laws = ciw.dists
    service = [laws.Lognormal(1.0, 0.5), laws.Exponential(1.0), laws.Uniform(1.0, 2.0)]
    one = laws.Deterministic(1)
    return ours, lambda: {
        "arrival_distributions": {
            "van": [laws.Sequential([0.0, math.inf]), None, None],
            "visitor": [None, laws.Exponential(0.4), None],
        },
        "batching_distributions": {
            "van": [laws.Deterministic(6), one, one],
            "visitor": [one, laws.Deterministic(2), one],
        },
        "service_distributions": {"van": service, "visitor": service},
        "routing": {
            "van": [[0.0, 1.0, 0.0], [0.6, 0.0, 0.4], [1.0, 0.0, 0.0]],
            "visitor": [[0.0] * 3] * 3,
        },
        "number_of_servers": [math.inf, 3, 1],
        "queue_capacities": [math.inf, math.inf, 1],
    }


def late_in_ciw(records, parts, until):
    waits = {}
    for r in records:
        stay = "abc"[r.node - 1], r.customer_class, r.id_number, r.arrival_date
        if r.record_type in ("service", "interrupted service", "renege"):
            waits[stay] = min(waits.get(stay, math.inf), r.waiting_time)
    late = collections.Counter()
    for (station, source, _, arrival), wait in waits.items():
        within = parts[station].within or math.inf
        within = within[source] if isinstance(within, dict) else within
        late["late", station, source] += wait > within and arrival + within <= until
    return late


@slow
@pytest.mark.heavy
@pytest.mark.parametrize("case", [a_day_in_two_classes, a_fleet_and_its_visitors])
def test_networks_with_no_formula_agree_with_ciw(case):
    (parts, theirs), until = case(), 40.5
    report = ["throughput", "lost", "reneged", "present", "late"]
    model = models.queueing_network(lambda t: parts, until, report=report, reduce="sum")
    est = jg.estimate(model, 1.0, key=KEY, n=4096, check=False)
    runs = [ciw_records(theirs, seed, until) for seed in range(500)]
    assert_as_ciw(est, [ciw_measures(run, until) + late_in_ciw(run, parts, until) for run in runs])


@pytest.mark.long
@pytest.mark.heavy
@pytest.mark.usefixtures("pairs_always")
@pytest.mark.parametrize("case", [a_day_in_two_classes, a_fleet_and_its_visitors])
def test_their_gradients_agree_with_differences(case):
    theta = np.array([0.8, 1.0, 0.5])
    model = models.queueing_network(lambda t: case(t)[0], 15.5, report=["late"], reduce="sum")
    est = jg.estimate(model, theta, key=KEY, n=8192)
    differences = jg.estimate(model, theta, key=KEY, n=65_536, method=jg.FDC(0.04))
    assert_grad(est, differences.grad, truth_error=flat(differences.grad_stderr), within=0.3)


@slow
@pytest.mark.heavy
def test_minimize_buys_speed_against_lateness():
    def network(rate):
        desk = Station(exponential(rate), within=0.5)
        return {"call": Source(exponential(1.0), "desk"), "desk": desk}

    queue = models.queueing_network(network, 60.0, warmup=15.0, report=["late"], longest=12)

    def fire(rate, floor, event):
        floor, counted = queue.fire(rate, floor, event)
        return floor, 10 * counted["late"]["desk"]["call"]

    model = queue.replace(fire=fire, cost_rate=lambda rate, floor: rate, bounds=(1.5, 6.0))
    found = jg.minimize(model, 4.0, key=KEY, budget=4000).theta
    rates = np.linspace(1.5, 6, 1000)
    best = rates[np.argmin(rates + 10 * np.exp((1 - rates) / 2) / rates)]
    assert abs(found - best) < 0.1


DESK = Station(exponential(1.0), "desk")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("job", "desk", "message"),
    [
        (Source(None, "desk", initial=2), Station(1.0), "'job' has nowhere to go from 'desk'"),
        (Source(None, None, initial=2), DESK, "'job' have nowhere to go"),
        (Source(None, {"desk": 1.0}, initial=2), DESK, "no one place to start"),
        (Source(None, "desk"), DESK, "'job' has no jobs"),
        (Source(None, "desk", initial=-1), DESK, "initial jobs of 'job'"),
        (Source(None, "desk", initial=2, batch=2), DESK, "takes no batch"),
        (Source(1.0, "desk", initial=3), Station(1.0, capacity=2), "3 jobs start at 'desk'"),
        (Source(1.0, "desk", batch=0), DESK, "batch of 'job' must be a whole number of at least 1"),
        (Source(1.0, "desk", batch=1.5), DESK, "batch of 'job'"),
        (Source(1.0, "desk", batch=dist.Uniform(1.0, 3.0)), DESK, "job brings a batch"),
        (Source(jg.Rate(lambda t: t, peak=2.0), "desk"), DESK, "'job arrives'.*above its peak"),
        (Source(exponential(np.ones(2)), "desk"), DESK, "gap of 'job' has the shape"),
        (Source(1.0, "desk"), Station(1.0, within=-1.0), "within of 'desk'"),
        (Source(1.0, "desk"), Station(1.0, within=exponential(1.0)), "within of 'desk'"),
        (Source(1.0, "desk", batch=20), Station(5.0, servers=math.inf), "desk has.*raise longest="),
        pytest.param(Source(0.1, "desk"), Station(9.0, within=9.0), "raise longest=", marks=slow),
        pytest.param(
            Source(6.0, "desk", batch=40),
            Station(1.0, servers=20, patience=9.0),
            "raise longest=",
            marks=slow,
        ),
    ],
)
def test_bad_parts_are_named(job, desk, message):
    model = models.queueing_network(lambda t: {"job": job, "desk": desk}, 10.0)
    with pytest.raises(ValueError, match=message):
        jg.estimate(model, 1.0, key=KEY, n=10)


@pytest.mark.parametrize("option", ["batch", "initial"])
def test_a_count_of_jobs_cannot_follow_theta(option):
    def network(t):
        return {"job": Source(1.0, "desk", **{option: 2 * t}), "desk": DESK}

    with pytest.raises(ValueError, match=f"{option} .*'job' must be a plain whole number"):
        jg.estimate(models.queueing_network(network, 9), 1.0, key=KEY, n=9)


def test_exponential_servers_may_each_have_a_rate_of_their_own():
    """Two jobs start at once, so each server's is done by time 1 with its own chance."""
    rates = np.array([3.0, 0.5])
    desk = Station(exponential(rates), to={}, servers=2)
    parts = {"job": Source(None, "desk", initial=2), "desk": desk}
    model = models.queueing_network(lambda t: parts, 1.0, report=["throughput"])
    est = jg.estimate(model, 1.0, key=KEY, n=4096)
    assert_near(est.value, est.value_stderr, -np.expm1(-rates).sum(), within=0.01)


def test_late_needs_a_threshold():
    parts = {"job": Source(1.0, "desk"), "desk": Station(1.0)}
    with pytest.raises(ValueError, match="no Station has within="):
        jg.estimate(models.queueing_network(lambda t: parts, 9, report=["late"]), 1.0, key=KEY, n=9)
