"""Draws that share a key stay dependent, however rarely they do."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax, random

import jaxgrad as jg
from jaxgrad._forms.base import problem_of
from tests.helpers import KEY, assert_grad, assert_near


def folded_at_random(key):
    first, second, base = random.split(key, 3)
    i, j = (random.randint(own, (), 0, 20) for own in (first, second))
    return random.normal(random.fold_in(base, i)) * random.normal(random.fold_in(base, j))


def in_and_out_of_a_while(key):
    inside = lax.while_loop(lambda c: c[0] < 1, lambda c: (c[0] + 1, random.normal(key)), (0, 0.0))
    return inside[1] * random.normal(key)


def indexed_at_random(key):
    choice, *_ = keys = random.split(key, 51)
    return random.normal(keys[1 + random.randint(choice, (), 0, 50)]) * random.normal(keys[7])


def meets_late_in_a_scan(key):
    def step(total, i):
        return total + (i == 77) * random.normal(random.fold_in(key, i)), None

    return lax.scan(step, 0.0, jnp.arange(100))[0] * random.normal(random.split(key, 100)[77])


def repeats_in_a_while(key):
    def step(carry):
        i, total = carry
        return i + 1, total + (i % 300 == 0) * random.normal(random.fold_in(key, i % 300))

    return lax.while_loop(lambda carry: carry[0] <= 300, step, (0, 0.0))[1] ** 2


def leaves_a_while(key):
    def step(carry):
        return carry[0] + 1, random.normal(own := random.split(carry[2])[0]), own

    _, last, key = lax.while_loop(lambda carry: carry[0] < 3, step, (0, 0.0, key))
    return last * random.normal(key)


def in_branches_of_other_rounds(key):
    def step(total, i):
        def draw(shift):
            return lambda: random.normal(random.fold_in(key, i + shift), (1 + shift,))[0]

        return total + lax.cond(i == 0, draw(1), draw(0)), None

    return lax.scan(step, 0.0, jnp.arange(2))[0] ** 2


def shared_by_a_vmap(key):
    coins = jax.vmap(lambda p: random.bernoulli(key, p))(jnp.array([0.3, 0.6]))
    return coins[0] & coins[1]


def counts_shared_by_a_vmap(key):
    counts = jax.vmap(lambda rate: random.poisson(key, rate))(jnp.array([2.0, 2.0]))
    return counts[0] == counts[1]


# For each: a function of the key, and its mean.
SHARED = {
    "folded at random": (folded_at_random, 0.05),
    "in a rare branch": (
        lambda key: lax.cond(random.uniform(key) > 0.98, lambda: 100 * random.uniform(key), float),
        1.98,
    ),
    "in and out of a while": (in_and_out_of_a_while, 1),
    "indexed at random": (indexed_at_random, 0.02),
    "late in a scan": (meets_late_in_a_scan, 1),
    "late in a while": (repeats_in_a_while, 4),
    "out of a while": (leaves_a_while, 1),
    "branches of other rounds": (in_branches_of_other_rounds, 4),
    "two samplers": (lambda key: (random.normal(key) > 0) & (random.uniform(key) > 0.5), 0.5),
    "two shapes": (lambda key: random.normal(key) * random.normal(key, (3,))[0], 1),
    "a coin under vmap": (shared_by_a_vmap, 0.3),
    "a count under vmap": (counts_shared_by_a_vmap, 1),
    "a count twice": (lambda key: random.poisson(key, 3.0) == random.poisson(key, 3.0), 1),
    "through its bits": (
        lambda key: random.normal(key) * random.normal(random.key_data(key) + 0),
        1,
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", SHARED)
def test_draws_that_share_a_key_keep_their_joint_law(name):
    function, mean = SHARED[name]
    model = jg.Keyed(lambda theta, key: theta * function(key))
    est = jg.estimate(model, 1.0, key=KEY, n=2**17 if mean < 2 else 2**12, check=False)
    assert_near(est.value, est.value_stderr, mean, within=mean / 5)
    assert_grad(est, mean, within=mean / 5)


def carried_and_used(key):
    def step(key, _):
        key, own = random.split(key)
        return key, random.normal(key) + random.gamma(own, 2.0)

    key, draws = lax.scan(step, key, length=3)
    return draws.sum() + random.poisson(random.split(key)[1], 1.0)


def advanced_in_one_branch(key):
    coin, key = random.split(key)

    def draw():
        new, own = random.split(key)
        return new, random.normal(own)

    key, x = lax.cond(random.bernoulli(coin), draw, lambda: (key, 0.0))
    return x + random.normal(key)


@pytest.mark.parametrize(
    "function",
    [
        carried_and_used,
        advanced_in_one_branch,
        lambda key: random.normal(random.split(random.key_data(key))[1]),
        lambda key: random.normal(random.fold_in(key, random.randint(KEY, (), 0, 9))),
        lambda key: lax.switch(
            random.randint(random.fold_in(key, 0), (), 0, 2),
            [lambda k: 1.0 * random.poisson(k, 1.0), random.normal],
            random.fold_in(key, 1),
        ),
    ],
)
def test_keys_that_are_used_once_are_proved_so(function):
    assert "key" not in problem_of(jg.Keyed(lambda t, key: t * function(key)), 1.0).shapes


def test_too_many_draws_or_keys_are_refused_before_any_run():
    for fn in [
        lambda t, key: t * random.normal(key, (120_000_000,)).sum(),
        lambda t, key: t * jax.vmap(random.normal)(random.split(key, 120_000_000)).sum(),
    ]:
        with pytest.raises(ValueError, match="above the limit of 100,000,000"):
            jg.Keyed(fn).shape_at(1.0)


@pytest.mark.slow
def test_the_default_of_a_fill_is_no_draw():
    def fn(theta, key):
        a, b = random.split(key)
        filled = random.normal(b, (1,)).at[np.array([5])].get(mode="fill", fill_value=1.0)
        return random.normal(a) + filled[0] > theta

    assert_grad(jg.estimate(jg.Keyed(fn), 0.5, key=KEY, n=1024), -0.352065, within=1e-3)
