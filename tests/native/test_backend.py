"""Which back end runs, and that users see no difference but speed."""

import functools
import logging
import os
import subprocess
import sys
import textwrap

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxgrad as jg
from jaxgrad import dist, models
from jaxgrad._native import compiler
from tests.helpers import KEY, assert_same, flat, one_input

QUEUE = models.mm1(horizon=5)


def weibull_queue():
    def clocks(theta, n):
        service = dist.Weibull(concentration=1.5, scale=theta[1])
        return {"arrival": jg.Clock(rate=theta[0]), "service": jg.Clock(service, active=n > 0)}

    def fire(theta, n, event):
        lost = event["arrival"] & (n == 3)
        return n + event["arrival"] - lost - event["service"], lost

    return jg.Events(clocks, lambda theta: 0, fire, until=10.0, theta=np.array([1.2, 1.0]))


def gamblers_ruin(p, key):
    def bet(carry):
        wealth, key, count = carry
        key, own = jax.random.split(key)
        return wealth + 2 * jax.random.bernoulli(own, p) - 1, key, count + 1

    return jax.lax.while_loop(lambda carry: (carry[0] > 0) & (carry[0] < 5), bet, (2, key, 0))[2]


MODELS = {
    "chain": lambda: models.inventory_cost(horizon=20),
    "events": weibull_queue,
    "while loop": lambda: jg.Keyed(gamblers_ruin, theta=0.4),
    "arrays": lambda: models.k_out_of_n(10, 40),
    "gamma": lambda: one_input(lambda a: dist.Gamma(a, scale=2.0), theta=2.5),
}


@pytest.fixture
def said(caplog):
    caplog.set_level(logging.INFO, "jaxgrad")
    return lambda: caplog.text


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_both_give_the_same_estimate(name, precision):
    """In float32 a rounding can turn a decision, so the two agree within a part of the noise."""
    model, found = MODELS[name](), []
    for backend in ("native", "xla"):
        with jg.backend(backend):
            found.append(jg.estimate(model, model.theta, key=KEY, n=1500, check=False))
    native, xla = (flat((est.value, est.grad)) for est in found)
    noise = flat((found[1].value_stderr, found[1].grad_stderr))
    assert (np.abs(native - xla) <= noise * (0.1 if precision == "float32" else 1e-4)).all()
    np.testing.assert_allclose(flat(found[0].grad_stderr), flat(found[1].grad_stderr), rtol=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("sampling", ["antithetic", "sobol"])
def test_both_sample_alike(sampling):
    run = functools.partial(jg.estimate, QUEUE, 0.5, key=KEY, n=3000, sampling=sampling)
    with jg.backend("native"):
        native = run()
    with jg.backend("xla"):
        assert_same(native, run(), rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["events", "while loop", "chain"])
def test_the_estimate_does_not_depend_on_the_packets_width(name, monkeypatch):
    found = []
    for width in (1, 4, 32):
        monkeypatch.setattr(compiler, "_packet_width", lambda *_, width=width: width)
        model = MODELS[name]()
        found.append(jg.estimate(model, model.theta, key=KEY, n=256, check=False))
    assert_same(found[0], found[1], rtol=1e-6)
    assert_same(found[0], found[2], rtol=1e-6)


def lowered(function, *arguments):
    return jax.jit(function).lower(*arguments).as_text()


def test_it_is_the_default_inside_a_users_jit_and_follows_the_setting(said):
    gradient = jax.jit(jax.grad(jg.expectation(QUEUE, 64)))
    with jg.backend("auto"):
        assert "jaxgrad_kernel" in gradient.lower(0.5, KEY).as_text()
    assert "The native kernel runs this program" in said()
    with jg.backend("xla"):
        assert "jaxgrad_kernel" not in gradient.lower(0.5, KEY).as_text()
    assert "XLA runs this program, and not the native kernel, because it is turned off" in said()


@pytest.mark.slow
@pytest.mark.parametrize("n", [3, 64, 100])
def test_nested_vmaps_give_what_separate_calls_give(n):
    gradient = jax.grad(jg.expectation(QUEUE, n))
    thetas, keys = jnp.array([0.3, 0.5, 0.7]), jax.random.split(KEY, 2)
    both = jax.vmap(jax.vmap(gradient, (0, None)), (None, 0))
    with jg.backend("native"):
        assert "jaxgrad_kernel" in lowered(both, thetas, keys)
        found = jax.jit(both)(thetas, keys)
        np.testing.assert_allclose(
            found, [[gradient(t, k) for t in thetas] for k in keys], rtol=1e-5
        )


@pytest.mark.slow
def test_an_exported_function_runs_without_the_kernel():
    gradient = jax.jit(jax.grad(jg.expectation(QUEUE, 256)))
    with jg.backend("native"):
        exported = jax.export.export(gradient)(0.5, KEY)
        assert float(exported.call(0.5, KEY)) == pytest.approx(float(gradient(0.5, KEY)), rel=1e-5)
    assert "jaxgrad_kernel" not in exported.mlir_module()


def test_an_operation_that_is_not_covered_goes_to_xla_or_is_named(said):
    model = jg.Simulator(lambda theta, u: theta * jnp.linalg.eigvalsh(jnp.diag(u))[0], 3)
    with jg.backend("native"), pytest.raises(jg.NotApplicableError, match=r"`eigh`.*test_backend"):
        jg.estimate(model, 1.0, key=KEY, n=1000, check=False)
    with jg.backend("auto"):
        est = jg.estimate(model, 1.0, key=KEY, n=1000, check=False)
    assert abs(est.grad - 1 / 4) < 4 * est.grad_stderr < 0.03
    assert "no rule for `eigh`" in said()


def test_a_large_dense_layer_goes_to_xla_unless_the_kernel_is_asked_for(said):
    weights = np.random.default_rng(0).normal(size=(300, 300)).astype(np.float32)
    mean = jg.expectation(jg.Simulator(lambda t, u: jnp.tanh(weights @ (t * u)).mean(), 300), 64)
    with jg.backend("auto"):
        by_xla = float(mean(0.1, KEY))
    assert "XLA is quicker at a product" in said()
    assert "The native kernel runs" not in said()
    with jg.backend("native"):
        assert float(mean(0.1, KEY)) == pytest.approx(by_xla, abs=1e-6)


def test_a_block_whose_spills_might_overflow_the_stack_is_refused(monkeypatch):
    monkeypatch.setattr(compiler, "_LONGEST_BLOCK", 10)
    with jg.backend("native"), pytest.raises(jg.NotApplicableError, match="operations in a row"):
        jg.estimate(models.mm1(horizon=7), 0.5, key=KEY, n=64)


def test_an_unknown_name_is_refused():
    with pytest.raises(ValueError, match="'auto', 'native'"):
        jg.backend("llvm")


def in_a_new_process(setup, environment):
    """Estimates twice after some setup, and gives the warnings and the gradients."""
    code = f"""
        import sys, warnings, jax
        {setup}
        import jaxgrad as jg
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            for horizon in (1, 2):
                model = jg.models.mm1(horizon=horizon)
                print(f"{{jg.estimate(model, 0.5, key=jax.random.key(0), n=10**5).grad:.1f}}")
        print([str(warning.message) for warning in caught])
    """
    command = [sys.executable, "-c", textwrap.dedent(code)]
    return subprocess.run(command, env=environment, capture_output=True, text=True)


BREAKAGES = {
    "cannot be imported": "sys.modules['llvmlite'] = None",
    "older than 0.45": "import llvmlite; llvmlite.__version__ = '0.44.0'",
    "not laid out": "from jaxgrad._native import ffi; ffi._LAYOUTS['Buffer'] = 'data'",
    "failed its self-test": (
        "from jaxgrad._native.instructions import _INSTRUCTIONS as rows; rows['lt'] = rows['le']"
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("reason", BREAKAGES)
def test_a_broken_kernel_gives_one_warning_and_the_right_answer(reason):
    environment = os.environ | {"JAXGRAD_BACKEND": "auto"}
    *gradients, warned = in_a_new_process(BREAKAGES[reason], environment).stdout.splitlines()
    assert gradients == ["1.0", "1.3"]
    assert warned.count("native kernel is off") == 1
    assert reason in warned


@pytest.mark.slow
def test_the_environment_sets_the_default():
    missing = BREAKAGES["cannot be imported"]
    done = in_a_new_process(missing, os.environ | {"JAXGRAD_BACKEND": "xla"})
    assert done.stdout.splitlines() == ["1.0", "1.3", "[]"]
    done = in_a_new_process("", os.environ | {"JAXGRAD_BACKEND": "gpu"})
    assert "JAXGRAD_BACKEND must be one of" in done.stderr
