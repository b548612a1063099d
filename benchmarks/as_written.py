"""Eleven simulators in plain JAX, as users write them, and the same models by hand as chains."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax, random

import jaxgrad as jg
from jaxgrad import dist


def review(limits: Any, stock: Any, sold: Any) -> Any:
    """One period of an (s, S) inventory."""
    stock = stock - sold
    orders = stock < limits[0]
    bill = 100 * orders + jnp.maximum(stock, 0) + 10 * jnp.maximum(-stock, 0)
    return jnp.where(orders, limits[1], stock), bill


def stock_keys(limits: Any, key: Any) -> Any:
    def day(stock: Any, key: Any) -> Any:
        return review(limits, stock, 200 * random.exponential(key))

    _, bills = lax.scan(day, limits[1], random.split(key, 100))
    return bills.mean()


def stock_total(limits: Any, key: Any) -> Any:
    """It draws its first stock, and carries its key and its total."""
    opening, key = random.split(key)

    def day(_: Any, carry: Any) -> Any:
        key, today = random.split(carry["key"])
        stock, bill = review(limits, carry["stock"], 200 * random.exponential(today))
        return {"stock": stock, "spent": carry["spent"] + bill, "key": key}

    first = {"stock": limits[1] - 50 * random.uniform(opening), "spent": 0.0, "key": key}
    return lax.fori_loop(0, 100, day, first)["spent"] / 100


def _fill(brim: Any, depth: Any, rain: Any) -> Any:
    spills = depth + rain > brim
    return jnp.where(spills, 0, depth + rain), spills


def many_resets(brim: Any, key: Any) -> Any:
    """Whether a bucket tips over at least 8 times."""
    keys = random.split(key, 50)
    _, spills = lax.scan(lambda depth, key: _fill(brim, depth, random.exponential(key)), 0.0, keys)
    return spills.sum() >= 8


def _transitions(rate: Any) -> Any:
    return jnp.array([[1 - rate, rate], [0.2, 0.8]])


def two_states(rate: Any, key: Any) -> Any:
    def move(here: Any, key: Any) -> Any:
        return (there := random.categorical(key, jnp.log(_transitions(rate)[here]))), there

    return lax.scan(move, 0, random.split(key, 100))[1].mean()


_OBSERVED = np.linspace(5, 20, 30)


def fit_to_data(risk: Any, key: Any) -> Any:
    """The squared error of an epidemic among 50 people."""

    def week(sick: Any, key: Any) -> Any:
        catching, mending = random.split(key)
        caught = random.binomial(catching, 50 - sick, risk)
        return (sick := sick + caught - random.binomial(mending, sick, 0.2)), sick

    _, curve = lax.scan(week, 0.0, random.split(key, 30))
    return ((curve - _OBSERVED) ** 2).mean()


def _accept(widths: Any, here: Any, z: Any, u: Any) -> Any:
    proposed = here + widths[1] * z
    is_taken = jnp.log(u) < (here**2 - proposed**2) / (2 * widths[0] ** 2)
    return (here := jnp.where(is_taken, proposed, here)), here**2


def metropolis(widths: Any, key: Any) -> Any:
    """A random walk on a normal target. The widths are the target's and the proposal's."""

    def sweep(here: Any, key: Any) -> Any:
        jump, coin = random.split(key)
        return _accept(widths, here, random.normal(jump), random.uniform(coin))

    return lax.scan(sweep, 3.0, random.split(key, 100))[1].mean()


def claims(prior: Any, key: Any) -> Any:
    """Twenty years of claims, at a rate that is itself drawn."""
    driver, years = random.split(key)
    rate = random.gamma(driver, prior[0]) / prior[1]
    return random.poisson(years, rate, (20,)).sum()


def survivors(hazard: Any, key: Any) -> Any:
    """How many of 20 are left at time 500, by Gillespie's loop."""

    def death(carry: Any) -> Any:
        key, own = random.split(carry[2])
        now = carry[1] + random.exponential(own) / (hazard * carry[0])
        return carry[0] - (now < 500), now, key

    left, *_ = lax.while_loop(lambda c: (c[0] > 0) & (c[1] < 500), death, (20, 0.0, key))
    return left


def pushed(pole: Any, is_up: Any, action: Any) -> Any:
    """An unstable point, after a push to the left or the right."""
    speed = pole[1] + 0.1 * (pole[0] + 2 * action - 1)
    pole = jnp.stack([pole[0] + 0.1 * speed, speed])
    is_up = is_up & (jnp.abs(pole[0]) < 0.5)
    return (jnp.where(is_up, pole, 0), is_up), is_up


def episode(logits: Any, key: Any) -> Any:
    """The steps, of 100, for which the policy `logits(pole)` keeps it near 0."""
    opening, key = random.split(key)

    def act(carry: Any, key: Any) -> Any:
        return pushed(*carry, random.categorical(key, logits(carry[0])))

    first = 0.1 * random.normal(opening, (2,)), True
    return lax.scan(act, first, random.split(key, 100))[1].sum()


def linear_policy(gains: Any, pole: Any) -> Any:
    return jnp.stack([0, gains @ pole])


def balance(gains: Any, key: Any) -> Any:
    return episode(lambda pole: linear_policy(gains, pole), key)


def _answer(backlog: Any, gap: Any, talk: Any) -> Any:
    backlog = jnp.maximum(backlog - gap, 0)
    return backlog.at[backlog.argmin()].add(talk), backlog.min() <= 1 / 3


def answered(load: Any, key: Any) -> Any:
    """The share of calls that one of 14 agents answers within a third of a minute."""

    def call(backlog: Any, key: Any) -> Any:
        gap, talk = random.exponential(key, (2,))
        return _answer(backlog, gap / load[0], load[1] * talk)

    return lax.scan(call, jnp.zeros(14), random.split(key, 300))[1][100:].mean()


def offspring(mean: Any, key: Any) -> Any:
    """The growth of a branching process over 30 generations."""
    keys = random.split(key, 30)
    return lax.scan(lambda n, key: (random.poisson(key, mean * n), None), 200, keys)[0] / 200


THETAS = {
    stock_keys: [200.0, 600.0],
    stock_total: [200.0, 600.0],
    many_resets: 5.0,
    two_states: 0.1,
    fit_to_data: 0.1,
    metropolis: [1.0, 1.0],
    claims: [3.0, 1.5],
    survivors: 0.002,
    balance: [-3.0, -1.0],
    answered: [3.3, 3.0],
    offspring: 1.02,
}


def _count_spills(brim: Any, state: Any, x: Any) -> Any:
    depth, spills = _fill(brim, state[0], x["rain"])
    return (depth, state[1] + spills), None


def _score_week(risk: Any, state: Any, x: Any) -> Any:
    sick = state[0] + x["caught"] - x["mended"]
    return (sick, state[1] + 1), (sick - jnp.asarray(_OBSERVED)[state[1]]) ** 2


def _die(hazard: Any, state: Any, x: Any) -> Any:
    now = state[1] + x["wait"] / (hazard * state[0])
    return (state[0] - (now < 500), now), None


def _place_or_push(gains: Any, state: Any, x: Any) -> Any:
    (pole, is_up), reward = pushed(*state[:2], x["action"])
    return (jnp.where(state[2], pole, x["start"]), is_up, True), reward


_INVENTORY = jg.Chain(
    lambda *_: {"sold": dist.Exponential(mean=200.0)},
    lambda limits: limits[1],
    lambda limits, stock, x: review(limits, stock, x["sold"]),
    100,
)
# A chain cannot draw its first state. `balance` spends a step on it. `stock_total` needs none.
TWINS = {
    "stock_keys": _INVENTORY,
    "stock_total": _INVENTORY.replace(init=lambda limits: limits[1] - 25),
    "many_resets": jg.Chain(
        lambda *_: {"rain": dist.Exponential(mean=1.0)},
        lambda brim: (0.0, 0),
        _count_spills,
        50,
        reduce="sum",
        final=lambda brim, state: state[1] >= 8,
    ),
    "two_states": jg.Chain(
        lambda rate, here: {"there": dist.Categorical(_transitions(rate)[here])},
        lambda rate: 0,
        lambda rate, here, x: (x["there"], x["there"]),
        100,
    ),
    "fit_to_data": jg.Chain(
        lambda risk, state: {
            "caught": dist.Binomial(50 - state[0], risk),
            "mended": dist.Binomial(state[0], 0.2),
        },
        lambda risk: (0, 0),
        _score_week,
        30,
    ),
    "metropolis": jg.Chain(
        lambda *_: {"z": dist.Normal(), "u": dist.Uniform()},
        lambda widths: 3.0,
        lambda widths, here, x: _accept(widths, here, x["z"], x["u"]),
        100,
    ),
    "claims": jg.Model(
        lambda prior: {
            "rate": dist.Gamma(prior[0], rate=prior[1]),
            "years": lambda x: dist.Poisson(x["rate"]).expand(20),
        },
        lambda prior, x: x["years"].sum(),
    ),
    "survivors": jg.Chain(
        lambda *_: {"wait": dist.Exponential(mean=1.0)},
        lambda hazard: (20, 0.0),
        _die,
        21,
        reduce="sum",
        stop=lambda hazard, state: (state[0] == 0) | (state[1] >= 500),
        final=lambda hazard, state: state[0],
    ),
    "balance": jg.Chain(
        lambda gains, state: {
            "start": dist.Normal(0, 0.1).expand(2),
            "action": dist.Bernoulli(lax.logistic(gains @ state[0])),
        },
        lambda gains: (jnp.zeros(2), True, False),
        _place_or_push,
        100,
        warmup=1,
        reduce="sum",
    ),
    "answered": jg.Chain(
        lambda load, _: {
            "gap": dist.Exponential(rate=load[0]),
            "talk": dist.Exponential(mean=load[1]),
        },
        lambda load: jnp.zeros(14),
        lambda load, backlog, x: _answer(backlog, x["gap"], x["talk"]),
        200,
        warmup=100,
    ),
    "offspring": jg.Chain(
        lambda mean, n: {"born": dist.Poisson(mean * n)},
        lambda mean: 200,
        lambda mean, n, x: (x["born"], None),
        30,
        reduce="sum",
        final=lambda mean, n: n / 200,
    ),
}
