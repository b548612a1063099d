"""The comparison with differences of the values, which trusts no analysis."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax import lax, nn, random

import jaxgrad as jg
from jaxgrad import dist, models
from tests.helpers import KEY, one_input, slow_but

DISAGREES = "disagrees with differences of the values"


def detached(theta, key):
    def step(x, key):
        push = -theta * x + 0.1 * random.normal(key)
        return lax.stop_gradient(x + push), x**2 + 0.1 * push**2

    return lax.scan(step, 1.0, random.split(key, 10))[1].sum()


@jax.custom_jvp
def wrong_sine(x):
    return jnp.sin(x)


wrong_sine.defjvps(lambda tangent, _, x: 0.9 * jnp.cos(x) * tangent)


def shifted(output, scale=1.0, **options):
    """A model of x = z + theta / scale."""
    return one_input(lambda t: dist.Normal(), lambda t, z: output(z + t / scale), **options)


def hidden_step(x):
    return x + jnp.exp(-1e9 * nn.relu(x))


def counted_in_a_loop(rate, u):
    def more(carry):
        return carry[0] + u / rate, carry[1] + 1.0

    return lax.while_loop(lambda c: (c[0] < 5000) & (c[1] < 99), more, (0.0, 0.0))[1]


def detached_curve(scale):
    """A step that suits a scale of 1 makes it rise on both sides."""
    return shifted(lambda x: (1 + lax.stop_gradient(x)) ** 2, scale)


BIASED = {
    "a detached state": (jg.Keyed(detached), 0.3, "stop_gradient at test_difference_check.py"),
    "a wrong rule": (shifted(wrong_sine), 0.3, "rule at test_difference_check.py"),
    "a steep slope": (shifted(hidden_step), 0.3, "too steep"),
    "a tiny scale": (shifted(hidden_step, 1e-6), 3e-7, "too steep"),
    "a tiny scale in a curve": (detached_curve(1e-6), 1e-6, "stop_gradient"),
    "a small scale at 0": (detached_curve(1e-4), 0.0, "stop_gradient"),
    "a huge scale": (shifted(hidden_step, 1e6), 3e5, "too steep"),
    "a location near 0": (shifted(hidden_step), 1e-6, "too steep"),
    "a location at 0": (shifted(hidden_step), 0.0, "too steep"),
    "a location far out": (shifted(lambda x: hidden_step(x - 300)), 300.3, "too steep"),
    "at a bound": (shifted(hidden_step, bounds=(0.3, 9)), 0.3, "too steep"),
    "vouched for": (jg.Simulator(counted_in_a_loop, (), jumps=False), 0.002, "bias"),
}


@pytest.mark.parametrize(
    "name", slow_but(list(BIASED), "a detached state", "a tiny scale in a curve")
)
def test_a_bias_that_no_form_shows_is_a_warning(name):
    model, theta, cause = BIASED[name]
    with pytest.warns(jg.BiasWarning, match=cause):
        jg.estimate(model, theta, key=KEY, n=4096)
    jg.estimate(model, theta, key=KEY, n=4096, check=False)


def test_the_parameter_is_named_with_the_size_of_its_bias():
    model = one_input(lambda t: dist.Normal(t["a"]), lambda t, x: x + 2 * lax.stop_gradient(t["b"]))
    with pytest.warns(jg.BiasWarning, match=r"about -2 \+- \S+ in theta\['b'\]\. A stop"):
        jg.estimate(model, {"a": 1.0, "b": 2.0}, key=KEY, n=256)


def test_it_compiles_nothing_more(compilations):
    model = shifted(jnp.sin)
    jg.estimate(model, 0.3, key=KEY, n=4096, check=False)
    compilations.clear()
    jg.estimate(model, 0.3, key=KEY, n=4096)
    assert compilations == []


def leaky(theta, x, drawn):
    return (x := 0.5 * lax.stop_gradient(x) + theta + drawn["z"]), jnp.cosh(x - 1)


LEAKY = jg.Chain(lambda t, x: {"z": dist.Normal(0, 0.1)}, lambda t: 0.0, leaky, horizon=20)
CALLS = {
    "antithetic": lambda: jg.estimate(LEAKY, 1.0, key=KEY, n=512, sampling="antithetic"),
    "sobol": lambda: jg.estimate(LEAKY, 1.0, key=KEY, n=512, sampling="sobol"),
    "mesh": lambda: jg.estimate(LEAKY, 1.0, key=KEY, n=512, mesh=jax.make_mesh((4,), ("r",))),
    "hessian": lambda: jg.estimate(LEAKY, 1.0, key=KEY, n=512, order=2),
    "steady": lambda: jg.steady_state(LEAKY, 1.0, key=KEY, budget=50_000),
    "batches": lambda: jg.steady_state(LEAKY, 1.0, key=KEY, budget=50_000, design="batch_means"),
    "minimize": lambda: jg.minimize(LEAKY, 1.0, key=KEY, steps=5, optimizer=optax.sgd(1e-3)),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", list(CALLS))
def test_every_verb_and_scheme_compares(name):
    with pytest.warns(jg.BiasWarning, match=DISAGREES):
        CALLS[name]()


def test_under_jit_a_stopped_derivative_is_a_warning_from_the_form():
    def trace(model):
        jax.make_jaxpr(lambda theta: jg.estimate(model, theta, key=KEY, n=8))(0.3)

    with pytest.warns(
        jg.BiasWarning, match=r"stop_gradient at test_difference_check.py.*jumps=False"
    ):
        trace(jg.Keyed(detached))
    trace(jg.Keyed(detached, jumps=False))
    trace(shifted(lambda x: nn.softmax(x * np.arange(3))))


def test_a_surrogate_is_exempt():
    coarse = jg.surrogate(shifted(jnp.exp), jg.FDC(2.0))
    assert jg.estimate(coarse, 0.3, key=KEY, n=256).grad > 1.5 * np.exp(0.8)


SOUND = {
    "a rare, huge loss": (shifted(lambda x: x + 1e7 * (x > 4.8)), 0.3),
    "a jump of the mean nearby": (
        one_input(dist.Normal, lambda t, x: jnp.tanh(1e4 * (t - 1))),
        0.99,
    ),
    "fast waves": (shifted(lambda x: x).replace(output=lambda t, x: jnp.sin(200 * t)), 1.0),
    "a minimum": (one_input(dist.Normal, lambda t, x: (t - 1) ** 3), 1.0),
    "a steep sigmoid": (shifted(lambda x: nn.sigmoid(2000 * x)), 0.3),
    "the queue's tail": (models.mm1_tail(horizon=10), 0.5),
}


@pytest.mark.slow
@pytest.mark.heavy
@pytest.mark.parametrize("name", list(SOUND))
def test_a_sound_gradient_is_no_alarm(name):
    model, theta = SOUND[name]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for key in random.split(KEY, 20):
            jg.estimate(model, theta, key=key, n=20_000)
    assert [str(w.message) for w in caught if w.category is jg.BiasWarning] == []
