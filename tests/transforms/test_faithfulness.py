"""A function that is rewritten keeps its value, and a check says so if it does not."""

import inspect

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax, random
from scipy import stats

import jaxgrad as jg
from jaxgrad._transforms import samplers, totals
from tests.helpers import KEY, assert_near


def coins(p, key, dtype, count=20):
    def step(_, key):
        return None, random.bernoulli(key, p).astype(dtype)

    return lax.scan(step, None, random.split(key, count))[1]


def wrapping(p, key):
    def step(total, key):
        return total + 128 * random.bernoulli(key, p).astype(jnp.uint8), None

    return lax.scan(step, jnp.uint8(0), random.split(key, 3))[0]


def counting_down(p, key):
    def step(left, key):
        return left - random.bernoulli(key, p).astype(jnp.uint32), None

    return lax.scan(step, jnp.uint32(20), random.split(key, 20))[0]


def filled(p, key):
    logits = jnp.log(jnp.array([p, 1 - p])).at[jnp.array([0, 1, 5])]
    return random.categorical(key, logits.get(mode="fill", fill_value=0.0))


def extinct(rate, key):
    def step(n, key):
        birth = random.categorical(key, jnp.log(jnp.array([1.0 * n, rate * n]))) == 1
        return jnp.where(n > 0, n + 2 * birth - 1, 0), None

    return lax.scan(step, 1, random.split(key, 2))[0]


def never_run(p, key):
    def step(total, key):
        return total + random.normal(key) * random.bernoulli(key, p), None

    return p * lax.scan(step, 1.0, random.split(key, 0))[0] + random.normal(key, (0,)).sum()


# The function, theta, and its exact value and slope.
CASES = {
    "unsigned": (lambda p, k: 20 - coins(p, k, jnp.uint8).sum(), 0.3, 14, -20),
    "counting down": (counting_down, 0.3, 14, -20),
    "wrapping": (wrapping, 0.3, 64 * (1 - 0.4**3), 384 * 0.4**2),
    "filled": (filled, 0.3, 1.35, -0.5),
    "fine coins": (
        lambda p, k: random.bernoulli(k, p, (1000,), mode="high").sum(),
        5e-8,
        5e-5,
        1e3,
    ),
    "coarse coin": (lambda p, k: random.bernoulli(k, p.astype(jnp.bfloat16)), 5e-4, 1 / 128, 1),
    "extinct": (extinct, 1.0, 1.0, 0.75),
    "certain success": (lambda p, k: random.geometric(k, p), 1.0, 1, -1),
    "never run": (never_run, 0.5, 0.5, 1),
}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The interval for the value")
@pytest.mark.parametrize("name", list(CASES))
def test_a_function_keeps_its_own_value(name):
    function, theta, value, slope = CASES[name]
    n = 500_000 if name == "fine coins" else 50_000
    est = jg.estimate(jg.Keyed(function), theta, key=KEY, n=n, check=name != "coarse coin")
    assert_near(est.value, est.value_stderr, value, within=0.3 * value)
    assert_near(est.grad, est.grad_stderr, slope, within=0.03 * abs(slope))
    assert est.value > 0


def test_a_sampler_that_is_misread_is_a_warning(monkeypatch):
    monkeypatch.setattr(samplers, "coin", lambda p: jg.dist.Bernoulli(0.8 * p))
    with pytest.warns(jg.BiasWarning, match="as you wrote it"):
        jg.estimate(jg.Keyed(lambda p, k: random.bernoulli(k, p)), 0.5, key=KEY, n=4000)


def test_so_is_a_loop_that_is_lifted_wrongly(monkeypatch):
    def heads(p, u):
        flags = lax.scan(lambda _, u: (None, (u < p).astype(jnp.uint8)), None, u)[1]
        return 20 - flags.sum()

    monkeypatch.setattr(totals, "_is_unsigned", lambda value: False)
    with pytest.warns(jg.BiasWarning, match="as you wrote it"):
        jg.estimate(jg.Simulator(heads, 20), 0.3, key=KEY, n=100)


def test_a_local_change_of_precision_names_its_line():
    def mixed(theta, key):
        with jax.enable_x64(True):
            return (jnp.asarray(theta, np.float64) * random.normal(key)).astype(np.float32)

    with pytest.raises(TypeError, match=r"test_faithfulness.py.*jax_enable_x64"):
        jg.estimate(jg.Keyed(mixed), 1.0, key=KEY, n=10)


MODES = {
    "normal": (lambda m, k: random.normal(k, mode="high") > m, -stats.norm.pdf(0.5)),
    "gumbel": (lambda m, k: random.gumbel(k, mode="high") > m, -stats.gumbel_r.pdf(0.5)),
    "truncated_normal": (
        lambda m, k: random.truncated_normal(k, -1.0, 2.0, mode="high") > m,
        -stats.truncnorm.pdf(0.5, -1, 2),
    ),
    "poisson": (lambda m, k: random.poisson(k, 10 * m, method="approximate"), 10),
}


@pytest.mark.parametrize("name", MODES)
def test_a_samplers_other_modes_are_recognised(name):
    if not {"mode", "method"} & set(inspect.signature(getattr(random, name)).parameters):
        pytest.skip("This JAX has only one mode for that sampler.")
    est = jg.estimate(jg.Keyed(MODES[name][0]), 0.5, key=KEY, n=2000)
    assert_near(
        est.grad, est.grad_stderr, MODES[name][1], within=0.2 if name == "poisson" else 1e-4
    )
