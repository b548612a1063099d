"""Event models at the edges of their precision, their sizes and their spellings."""

import jax
import numpy as np
import pytest

import jaxgrad as jg
from jaxgrad import dist, models
from jaxgrad.models import Source, Station
from tests.helpers import KEY, assert_grad, assert_near, one_input

pytestmark = pytest.mark.usefixtures("pairs_always")


@pytest.mark.slow
def test_a_count_beyond_float32_asks_for_float64():
    decay = models.reaction_network({"X": 10**8}, {"X ->": "k"}, 1.0)
    with pytest.raises(ValueError, match=r"count of X.*jax_enable_x64"):
        jg.estimate(decay, {"k": 3e-8}, key=KEY, n=100)
    with jax.enable_x64(True):
        assert_grad(jg.estimate(decay, {"k": 3e-8}, key=KEY, n=256), -1e8, within=1e6)


@pytest.mark.slow
def test_such_a_count_may_feed_one_that_is_read():
    made = models.reaction_network(
        {"X": 10**8, "P": 0}, {"X -> P": "k"}, 1.0, output=lambda counts: counts["P"]
    )
    assert_grad(jg.estimate(made, {"k": 3e-8}, key=KEY, n=256), 1e8, within=1e6)


@pytest.mark.slow
def test_jumps_as_fine_as_the_rounding_of_any_output_are_a_warning():
    model = one_input(dist.Poisson, lambda rate, x: 10**8 - x)
    with pytest.warns(jg.BiasWarning, match="float32"):
        jg.estimate(model, 3.0, key=KEY, n=4096)


@pytest.mark.slow
@pytest.mark.parametrize("method", [jg.Auto(), jg.LR()], ids=repr)
def test_rates_that_differ_by_a_factor_of_1e8(method):
    reactions = {"-> A": "slow", "A -> B": "fast", "A ->": 1e8}
    model = models.reaction_network({"A": 0, "B": 0}, reactions, 5.0, output=lambda n: n["B"])
    est = jg.estimate(model, {"slow": 1.0, "fast": 1e8}, key=KEY, n=20_000, method=method)
    assert_near(est.grad["slow"], est.grad_stderr["slow"], 2.5, within=0.05)
    assert_near(1e8 * est.grad["fast"], 1e8 * est.grad_stderr["fast"], 1.25, within=0.03)


@pytest.mark.slow
def test_the_rings_of_a_fixed_clock_do_not_depend_on_the_unit_of_time(precision):
    gaps = np.array([1, 0.1, 0.3, 1 / 60, 0.7, 1e-3, 86400 / 7])
    for count in (30, 3000):
        ticks = jg.Events(
            lambda gap, n: {"tick": jg.Clock(gap)},
            lambda gap: 0,
            lambda gap, n, event: (n, 1.0),
            until=lambda gap, count=count: count * gap,
        )
        rings = jax.vmap(lambda gap, ticks=ticks: ticks(gap, np.full(4, 0.5)))(gaps)
        assert rings.tolist() == [count] * len(gaps)


@pytest.mark.slow
def test_routing_probabilities_are_checked_in_theta_too():
    def fork(p):
        stations = {name: Station(dist.Exponential(mean=0.1)) for name in "ab"}
        return {"job": Source(dist.Exponential(rate=1.0), to={"a": p, "b": 0.5})} | stations

    model = models.queueing_network(fork, until=5.0, report=["admitted"])
    with pytest.raises(ValueError, match=r"job routes.*add up to 1 at most"):
        jg.estimate(model, 0.7, key=KEY, n=10)
    assert np.isfinite(model(0.5, np.full(4, 0.5))["admitted"]["b"]["job"])


def circle(back):
    def network(mean):
        tight = {"capacity": 2, "blocks": True}
        return {
            "job": Source(dist.Exponential(rate=1.0), to="a"),
            "a": Station(dist.Exponential(mean=mean), to="b", **tight),
            "b": Station(dist.Exponential(mean=1.0), to={"a": back}, **tight),
        }

    return models.queueing_network(network, until=50.0, report=["throughput"])


@pytest.mark.slow
def test_a_deadlock_is_a_warning_with_its_share_and_its_stations():
    with pytest.warns(UserWarning, match=r"'a' is in a deadlock in \d.*% and .*'b'"):
        jg.estimate(circle(0.5), 1.0, key=KEY, n=256, method=jg.FDC())
    jg.estimate(circle(0.0), 1.0, key=KEY, n=256, method=jg.FDC())


@pytest.mark.slow
@pytest.mark.parametrize(
    "reactions",
    [
        {"A <-> B": ("k", 1.0)},
        {"A <=> B": ["k", 1.0]},
        {"A --> B": "k", "B => A": 1.0},
        [("A -> B", "k"), ("B -> A", 0.25), ("B -> A", 0.75)],
    ],
    ids=str,
)
def test_the_usual_spellings_of_reactions(reactions):
    model = models.reaction_network({"A": 1, "B": 0}, reactions, 1.0)
    u = jax.random.uniform(KEY, (4096, 4))
    made = jax.vmap(model, (None, 0))({"k": 2.0}, u)["B"]
    assert_near(made.mean(), made.std() / 64, 2 / 3 * (1 - np.exp(-3)), within=0.01)


def many_clocks():
    rates = np.broadcast_to(1.0, 10**13)
    model = jg.Events(
        lambda *_: {"a": jg.Clock(rate=rates)}, lambda t: 0, lambda t, n, e: (n, 1.0), until=1.0
    )
    return jg.estimate(model, 1.0, key=KEY, n=1)


@pytest.mark.parametrize(
    "build",
    [
        many_clocks,
        lambda: Station(1.0, servers=10**13),
        lambda: models.tandem(10**5),
        lambda: models.multi_server(10**13),
        lambda: models.reaction_network({"A": 3e9}, {"A ->": 1.0}, 1.0),
        lambda: models.reaction_network({"A": 1}, {"1000000 A ->": 1.0}, 1.0),
        lambda: models.reaction_network({"A": 1}, {"A ->": 1.0}, np.arange(1, 10**6)),
        lambda: models.reaction_network(dict.fromkeys(map(str, range(10**5)), 1), {}, 1.0),
    ],
)
def test_a_size_beyond_its_limit_is_refused_by_name(build):
    with pytest.raises(ValueError, match="above the limit of"):
        build()


@pytest.mark.parametrize(
    ("reactions", "options", "message"),
    [
        ({"A <-> B": 1.0}, {}, "a pair of rates"),
        ({"A -> B": (1.0, 2.0)}, {}, "one rate"),
        ({"A -> B": 1.0}, {"warmup": 0.5}, "takes no warmup"),
    ],
)
def test_an_argument_with_no_meaning_is_refused(reactions, options, message):
    with pytest.raises(ValueError, match=message):
        models.reaction_network({"A": 1, "B": 0}, reactions, 1.0, **options)
