"""Inputs whose laws follow earlier draws of the same step."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm

import jaxgrad as jg
from jaxgrad import dist
from tests.helpers import KEY, assert_grad


def mixed_coin(t):
    return {"p": dist.Uniform(0, 1), "coin": lambda x: dist.Bernoulli(t * x["p"])}


def two_normals(t):
    return {"a": dist.Normal(t, 1.0), "b": lambda x: dist.Normal(2 * x["a"], 1.0)}


# For each: the inputs, the output, and the mean.
CASES = {
    "a coin on a draw": (mixed_coin, lambda t, x: x["coin"] * x["p"], lambda t: t / 3),
    "a draw on a coin": (
        lambda t: {"coin": dist.Bernoulli(t), "y": lambda x: dist.Normal(3 * x["coin"], 1.0)},
        lambda t, x: x["y"] ** 2,
        lambda t: 1 + 9 * t,
    ),
    "a threshold on both": (
        two_normals,
        lambda t, x: 10 * x["a"] - x["b"] > 1,
        lambda t: norm.cdf((8 * t - 1) / 65**0.5),
    ),
    "a threshold in the law": (
        lambda t: {"a": dist.Normal(t, 1.0), "b": lambda x: dist.Normal(4.0 * (x["a"] > 0), 1.0)},
        lambda t, x: x["b"],
        lambda t: 4 * norm.cdf(t),
    ),
    "a count on a gamma": (
        lambda t: {"risk": dist.Gamma(3.0, scale=t), "count": lambda x: dist.Poisson(x["risk"])},
        lambda t, x: x["count"] == 0,
        lambda t: (1 + t) ** -3,
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("method", [jg.Auto(), jg.LR(), jg.WD()], ids=repr)
@pytest.mark.parametrize("name", CASES)
def test_each_method_follows_the_stages(name, method):
    inputs, output, mean = CASES[name]
    est = jg.estimate(jg.Model(inputs, output), 0.4, key=KEY, n=20_000, method=method)
    assert_grad(est, jax.grad(mean)(0.4), within=0.15)


@pytest.mark.slow
def test_stages_in_a_chain_and_in_an_event():
    def inputs(t, state):
        return {"coin": dist.Bernoulli(t), "size": lambda x: dist.Uniform(0, 1 + 2 * x["coin"])}

    chain = jg.Chain(inputs, lambda t: 0.0, lambda t, last, x: (x["size"], last), 11, reduce="sum")
    assert_grad(jg.estimate(chain, 0.4, key=KEY, n=4096), 10, within=0.05)
    events = jg.Events(
        lambda *_: {"ring": jg.Clock(rate=2.0)},
        lambda t: 0,
        lambda t, n, event: (n, event["size"]),
        inputs=inputs,
        until=5.0,
    )
    assert_grad(jg.estimate(events, 0.4, key=KEY, n=4096), 10, within=0.1)


def test_inputs_take_their_uniforms_in_the_order_declared():
    model = jg.Model(two_normals, lambda t, x: jnp.stack([x["a"], x["b"]]))
    np.testing.assert_allclose(model(1.0, norm.cdf(jnp.array([1.0, -1.0]))), [2, 3], rtol=1e-5)


def test_a_law_cannot_read_its_own_draw():
    model = jg.Model(lambda t: {"a": lambda x: dist.Normal(x["a"])}, lambda t, x: x["a"])
    with pytest.raises(ValueError, match=r"reads x\['a'\]"):
        jg.estimate(model, 1.0, key=KEY, n=1)
