"""Values that a model reads from outside theta: they may change, and have derivatives."""

import dataclasses
import functools
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxgrad as jg
from jaxgrad import dist, models
from tests.helpers import KEY, assert_grad, assert_near, one_input, slow_but

PENALTY = 0.0


def penalised(t, z):
    return t + PENALTY * (z > t)


FORMS = {
    "Keyed": lambda: jg.Keyed(lambda t, key: penalised(t, jax.random.normal(key))),
    "Simulator": lambda: jg.Simulator(lambda t, u: penalised(t, dist.Normal().icdf(u)), ()),
    "Model": lambda: one_input(lambda t: dist.Normal(), penalised),
}


@pytest.mark.slow
@pytest.mark.parametrize("form", list(FORMS))
def test_a_global_that_has_changed_is_read_again(form, monkeypatch):
    model, truth = FORMS[form](), [0.5 + 10 * stats.norm.sf(0.5), 1 - 10 * stats.norm.pdf(0.5)]
    assert jg.estimate(model, 0.5, key=KEY, n=20_000).grad == 1
    monkeypatch.setitem(globals(), "PENALTY", 10.0)
    est = jg.estimate(model, 0.5, key=KEY, n=20_000)
    assert_near([est.value, est.grad], [est.value_stderr, 0], truth, within=0.04)
    found = jax.jit(jax.value_and_grad(jg.expectation(model, 20_000)))(0.5, KEY)
    assert_near(found, [est.value_stderr, 0], truth, within=0.04)


@dataclasses.dataclass
class Shop:
    price: float = 1.0
    log: list = dataclasses.field(default_factory=list)

    @property
    def margin(self):
        return self.price

    def profit(self, t, u):
        return t * self.margin


def changeable():
    """Functions that give theta, each with a way to make it give twice that."""
    table, array, options, shop = {"a": [1.0]}, np.ones(3), types.SimpleNamespace(a=1.0), Shop()
    module, scale, bound = types.ModuleType("settings"), 1.0, np.ones(1)
    module.SCALE = 1.0

    def rebind():
        nonlocal scale
        scale = 2.0

    yield lambda t, u: t * table["a"][0], lambda: table["a"].insert(0, 2.0)
    yield lambda t, u: t * array[1], lambda: array.fill(2)
    yield lambda t, u: t * options.a, lambda: setattr(options, "a", 2.0)
    yield lambda t, u: t * module.SCALE, lambda: setattr(module, "SCALE", 2.0)
    yield shop.profit, lambda: setattr(shop, "price", 2.0)
    yield lambda t, u: t * scale, rebind
    yield functools.partial(lambda a, t, u: t * a[0], bound), lambda: bound.fill(2)


def test_so_is_anything_else_that_it_can_reach():
    for function, change in changeable():
        model = jg.Simulator(function, ())
        assert model(3.0, 0.5) == 3
        change()
        assert model(3.0, 0.5) == 6


def test_a_model_is_not_traced_again_for_what_it_cannot_read_or_changes_itself():
    shop, calls = Shop(), []
    model = jg.Simulator(lambda t, u: calls.append(1) or shop.profit(t, u), ())
    jg.estimate(model, 1.0, key=KEY, n=10)
    count = len(calls)
    shop.log.append("a note")
    jg.estimate(model, 2.0, key=KEY, n=10)
    assert len(calls) == count


def test_a_setting_of_jax_that_changes_the_bits_is_heeded():
    def fixed_draw(t, key):
        return t * jax.random.uniform(jax.random.key(1), (3,))[1]

    def old_bits(t, key):
        with jax.threefry_partitionable(False):
            return fixed_draw(t, key)

    model = jg.Keyed(fixed_draw)
    for is_on, case in [(True, model), (False, model), (True, jg.Keyed(old_bits))]:
        with jax.threefry_partitionable(is_on):
            est = jg.estimate(case, 1.0, key=KEY, n=10, check=False)
            assert est.value == pytest.approx(case.fn(1.0, KEY))


def sale(chance):
    return jg.Keyed(lambda price, key: price * jax.random.bernoulli(key, chance))


def staged(chance):
    def inputs(price):
        half = chance / 2
        return {"b": dist.Bernoulli(0.5), "a": lambda x: dist.Bernoulli(2 * half * x["b"])}

    return jg.Model(inputs, lambda price, x: 2 * price * x["a"], bounds=(0, 10))


def threshold(chance):
    def step(price, n, x):
        return n, price * (x["u"] < chance)

    return jg.Chain(lambda price, n: {"u": dist.Uniform()}, lambda price: 0, step, 3)


def births(chance):
    def clocks(price, n):
        return {"birth": jg.Clock(rate=jg.Rate(lambda time: 2 * chance * time, peak=2.0))}

    return jg.Events(
        clocks, lambda price: 0, lambda price, n, e: (n + e["birth"], price), until=1.0
    )


MAKERS = {"sale": sale, "staged": staged, "threshold": threshold, "births": births}
WAYS = {
    "eager": jax.grad,
    "jit outside": lambda f: jax.jit(jax.grad(f)),
    "jit inside": lambda f: jax.grad(jax.jit(f)),
}
CASES = [(maker, way) for maker in MAKERS for way in WAYS]


@pytest.mark.parametrize("case", slow_but(CASES, ("sale", "eager"), ("staged", "jit inside")))
def test_a_value_that_is_closed_over_has_its_derivative(case):
    def loss(params):
        return jg.expectation(MAKERS[case[0]](params["chance"]), 40_000)(params["price"], KEY)

    found = WAYS[case[1]](loss)({"chance": 0.4, "price": 3.0})
    assert_near(found, [0.03, 0.004], {"chance": 3, "price": 0.4}, within=0.03)


@pytest.mark.parametrize("way", slow_but(list(WAYS), "jit outside"))
def test_so_has_the_value_of_an_estimate(way):
    def loss(params):
        return jg.estimate(sale(params["chance"]), params["price"], key=KEY, n=40_000).value

    found = WAYS[way](loss)({"chance": 0.4, "price": 3.0})
    assert_near(found, [0, 0.003], {"chance": 3, "price": 0.4}, within=0.003)


@pytest.mark.slow
def test_so_has_a_risk_measure_and_a_network():
    def risk(scale):
        model = one_input(lambda t: dist.Exponential(mean=scale), lambda t, x: t * x)
        return jg.cvar(model, 2.0, 0.9, key=KEY, n=100_000).value

    def lost(rate):
        def network(mean):
            return {
                "jobs": models.Source(dist.Exponential(rate=rate), "desk"),
                "desk": models.Station(dist.Exponential(mean=mean), capacity=1),
            }

        model = models.queueing_network(network, 50.0, warmup=10.0, report=["present"])
        return jg.expectation(model, 4000)(1.0, KEY)["present"]["desk"]["jobs"]

    assert_near(jax.grad(risk)(1.0), 0.03, 2 * (1 + np.log(10)), within=0.03)
    assert_near(jax.jit(jax.grad(lost))(1.0), 0.003, 0.25, within=0.003)


@pytest.mark.slow
def test_a_derivative_that_was_not_estimated_is_never_zero():
    assert np.isnan(jax.grad(lambda c: jg.estimate(sale(c), 3.0, key=KEY, n=100).grad)(0.4))
    with pytest.raises(jg.NotApplicableError, match="closes over"):
        jax.grad(lambda c: jg.surrogate(sale(c))(3.0, jnp.full(sale(0.4).shape_at(3.0), 0.5)))(0.4)


def test_estimates_whose_derivative_rules_differ_are_not_merged():
    def part(slope, start):
        rounded = jax.custom_jvp(lambda x: 1.0 * x)
        rounded.defjvps(lambda t, *_: slope * t)
        model = jg.Simulator(lambda t, u: rounded(t * u), ())
        return jg.estimate(model, 1.0, key=KEY, n=100, start=start, check=False)

    assert_grad(part(1.0, 0).merge(part(1.0, 100)), 0.5, within=0.03)
    with pytest.raises(ValueError, match="derivative rules"):
        part(1.0, 0).merge(part(2.0, 100))
