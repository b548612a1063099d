import pickle
import subprocess
import sys

import jax.numpy as jnp
import numpy as np
import pytest

import jaxgrad as jg
from jaxgrad import dist, models
from tests.helpers import KEY, lindley, one_input


def queue(**options):
    def inputs(theta, time):
        return {"service": dist.Uniform(0.0, theta["longest"]), "gap": dist.Uniform(0.0, 2.0)}

    return jg.Chain(
        **{"inputs": inputs, "init": lambda theta: 0, "step": lindley, "horizon": 2} | options
    )


def test_a_chain_is_its_recursion_with_uniforms_in_the_order_declared():
    u, theta = jnp.array([[0.75, 0.1], [0.25, 0.5], [0.5, 0.75]]), {"longest": 4}
    assert queue(warmup=1).shape == (3, 2)
    assert queue(warmup=1)(theta, u) == (3 + 3.5) / 2
    assert queue(horizon=3, reduce="sum")(theta, u) == 3 + 3 + 3.5


def test_outputs_keep_their_tree():
    model = one_input(
        lambda t: dist.Uniform(0, t).expand((2,)), lambda t, x: {"all": x, "any": (x > 1).any()}
    )
    assert model.shape == (2,)
    out = model(2.0, np.array([0.25, 0.75]))
    assert (out["all"].tolist(), out["any"]) == ([0.5, 1.5], 1)


def test_a_shape_that_follows_theta_comes_from_an_example():
    model = one_input(lambda means: dist.Exponential(mean=means))
    assert model.replace(theta=np.ones(3)).shape == model.shape_at(np.ones(3)) == (3,)
    with pytest.raises(ValueError, match=r"shape \(3,\), which model.shape_at"):
        model(np.ones(3), jnp.full(2, 0.5))


@pytest.mark.parametrize(
    "law",
    [
        lambda theta: dist.Normal(*theta),
        lambda theta: dist.Uniform(theta["low"], theta["high"]),
        lambda theta: dist.Normal(theta["a"]["b"]),
        lambda theta: dist.Poisson(theta.rate),
        lambda theta: dist.Bernoulli(3 * theta),
    ],
)
def test_a_shape_is_found_however_theta_is_read(law):
    assert one_input(lambda theta: law(theta).expand(4)).shape == (4,)


def test_replace_leaves_the_model_alone_and_drops_a_stale_exact_value():
    model = models.mm1()
    assert (model.replace(horizon=3).exact, model.horizon) == (None, 10)
    assert model.replace(theta=0.1).exact is model.exact
    with pytest.raises(AttributeError, match="replace"):
        model.horizon = 3


def test_a_used_model_can_be_pickled():
    model = jg.Simulator(scaled, shape=2)
    before = jg.estimate(model, 1.0, key=KEY, n=8, check=False)
    assert (
        jg.estimate(pickle.loads(pickle.dumps(model)), 1.0, key=KEY, n=8, check=False).grad
        == before.grad
    )


def scaled(theta, u):
    return theta * u.sum()


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"horizon": 0}, ValueError, "horizon must be a whole number of at least 1"),
        ({"horizon": 10**12}, ValueError, "above the limit of 2,000,000,000"),
        ({"horizon": 1_500_000_000}, ValueError, "3,000,000,000 uniforms, above the limit"),
        ({"reduce": "max"}, ValueError, "reduce must be one of 'mean', 'sum'"),
        ({"init": 0.0}, TypeError, r"init must be a function of \(theta\)"),
        ({"inputs": lambda theta: {}}, TypeError, r"of \(theta, state\), but it takes \(theta\)"),
        (
            {"init": lambda theta: theta["longest"]["first"]},
            TypeError,
            r"theta of shapes \{'longest': \(\)\}",
        ),
        ({"bounds": 1.0}, TypeError, "pair"),
        ({"bounds": (5, 1)}, ValueError, "low below high"),
        ({"bounds": (0, 1)}, ValueError, r"theta\['longest'\] must be within the bounds \[0, 1\]"),
        ({"inputs": lambda theta, s: dist.Normal(0, 1)}, TypeError, "inputs must return a dict"),
        (
            {"inputs": lambda theta, s: {"a": dist.Normal().expand(10**9)}},
            ValueError,
            "above the limit of 100,000,000",
        ),
        ({"step": lambda theta, s, x: s}, TypeError, "must return a pair"),
        ({"step": lambda theta, s, x: (s, None)}, ValueError, "output is empty"),
        ({"step": lambda theta, s, x: (s, "cost")}, TypeError, "real numbers"),
        (
            {"step": lambda theta, s, x: (jnp.ones(2), s)},
            ValueError,
            r"turns shapes \(\) into \(2,\)",
        ),
        ({"step": lambda theta, s, x: (s, x["gapp"])}, ValueError, r"'gapp'.*\['service', 'gap'\]"),
        ({"step": lambda theta, s, x: (s, max(x["gap"], 0))}, TypeError, "jnp.maximum"),
        (
            {"jumps": lambda theta, s, x: {"gapp": s}},
            ValueError,
            "jumps names 'gapp', but the inputs are",
        ),
        (
            {"jumps": lambda theta, s, x: {"gap": jnp.ones((2, 2))}},
            ValueError,
            r"levels of shape \(2, 2\)",
        ),
        ({"jumps": lambda theta, s, x: s}, TypeError, "jumps must return a dict"),
    ],
)
def test_a_mistake_in_a_model_is_explained(changes, error, message):
    with pytest.raises(error, match=message):
        jg.estimate(queue(**changes), {"longest": 4}, key=KEY, n=2)


@pytest.mark.slow
def test_importing_changes_no_setting_and_makes_no_array():
    code = (
        "import jax; before = dict(jax.config.values); import jaxgrad;"
        "assert all(jax.config.values[k] == v for k, v in before.items());"
        "jax.config.update('jax_num_cpu_devices', 3);"  # which fails once a device has been used
        "assert not jax.live_arrays()"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
