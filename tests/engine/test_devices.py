import json
import os
import re
import socket
import subprocess
import sys
import textwrap

import jax
import numpy as np
import pytest

import jaxgrad as jg
from jaxgrad import models
from jaxgrad._forms.base import problem_of
from jaxgrad._running.machine import Job, Machine, compile_outermost
from jaxgrad.engine import devices
from jaxgrad.engine.compiling import Outermost
from jaxgrad.engine.sampling import Independent
from jaxgrad.methods.shared.base import sample
from tests.helpers import KEY, assert_same, flat

QUEUE = models.mm1(horizon=5)


@pytest.fixture
def mesh():
    return jax.make_mesh((4,), ("replications",))


@pytest.mark.parametrize("n", [3, 1001])
def test_four_devices_give_the_answer_of_one(mesh, n):
    alone = jg.estimate(QUEUE, 0.5, key=KEY, n=n, method=jg.LR(), check=False)
    assert_same(
        alone, jg.estimate(QUEUE, 0.5, key=KEY, n=n, method=jg.LR(), mesh=mesh, check=False)
    )


@pytest.mark.slow
def test_every_verb_takes_a_mesh(mesh):
    def results(mesh):
        gradient = jax.jit(jax.grad(jg.expectation(QUEUE, n=101, mesh=mesh)))(0.5, KEY)
        steady = jg.steady_state(QUEUE, 0.3, key=KEY, budget=20_000, mesh=mesh, check=False)
        best = jg.minimize(QUEUE, 0.5, key=KEY, steps=10, n=7, mesh=mesh, check=False)
        return flat((gradient, steady.grad, steady.grad_stderr, best.theta, best.value))

    np.testing.assert_allclose(results(jax.make_mesh((2, 2), ("a", "b"))), results(None), rtol=1e-4)


def test_a_vmap_over_sharded_keys_needs_no_collective():
    mesh = jax.make_mesh((4,), ("keys",), (jax.sharding.AxisType.Auto,))
    keys = jax.device_put(jax.random.split(KEY, 4), jax.NamedSharding(mesh, jax.P("keys")))
    each = jax.jit(jax.vmap(lambda key: jg.estimate(QUEUE, 0.5, key=key, n=64).grad))
    compiled = each.lower(keys).compile()
    assert compiled.output_shardings.spec == jax.P("keys")
    assert not re.search("all-reduce|all-gather|collective-permute", compiled.as_text())


WORKER = """
    import functools, sys, jax
    from jaxlib import _jax
    # JAX has no option for where its collectives listen, and would use the host's name.
    gloo = _jax.make_gloo_tcp_collectives
    _jax.make_gloo_tcp_collectives = functools.partial(gloo, hostname="127.0.0.1")
    port, rank = sys.argv[1:]
    jax.distributed.initialize(
        f"127.0.0.1:{port}", 2, int(rank), cluster_detection_method="deactivate",
        coordinator_bind_address=f"127.0.0.1:{port}", initialization_timeout=120,
    )
    import jaxgrad as jg
    queue, key = jg.models.mm1(horizon=5), jax.random.key(0)
    mesh = jax.make_mesh((jax.device_count(),), ("replications",))
    for _ in range(200):  # collectives that overlap pair up wrongly only now and then
        jg.estimate(queue, 0.5, key=key, n=5001, mesh=mesh, check=False)

    # The first host is so slow that its search for jumps ends at once, and finds nothing.
    import time, warnings
    if rank == "0":
        time.perf_counter = lambda clock=time.perf_counter: 1000 * clock()
    rare = jg.Simulator(lambda t, u: t + (u < t / 50), (), jumps=False)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        jg.estimate(rare, 0.5, key=key, n=4000, mesh=mesh)
    print("warned", [str(warning.message) for warning in caught])

    est = jg.estimate(queue, 0.5, key=key, n=5001, mesh=mesh)
    goal = {"objective": lambda theta, time: time + 1 / theta}
    best = jg.minimize(queue, 0.5, key=key, steps=70, n=7, mesh=mesh, **goal)
    print("result", [float(x) for x in (mesh.size, est.grad, est.grad_stderr, best.theta)])
"""


@pytest.mark.slow
def test_two_processes_give_the_answer_of_one():
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        port = free.getsockname()[1]
    command = [sys.executable, "-c", textwrap.dedent(WORKER), str(port)]
    environment = {k: v for k, v in os.environ.items() if not k.lower().endswith("_proxy")}
    workers = [
        subprocess.Popen([*command, str(rank)], stdout=subprocess.PIPE, text=True, env=environment)
        for rank in range(2)
    ]
    try:
        outputs = [worker.communicate(timeout=240)[0] for worker in workers]
    finally:
        for worker in workers:
            worker.kill()
    est = jg.estimate(QUEUE, 0.5, key=KEY, n=5001, check=False)
    goal = {"objective": lambda theta, time: time + 1 / theta, "check": False}
    best = jg.minimize(QUEUE, 0.5, key=KEY, steps=70, n=7, **goal)
    assert [worker.returncode for worker in workers] == [0, 0]
    first, second = (output.partition("warned")[2].splitlines()[0] for output in outputs)
    assert first == second
    assert "jumps in theta" in first
    for output in outputs:
        expected = [2, est.grad, est.grad_stderr, best.theta]
        np.testing.assert_allclose(
            json.loads(output.partition("result")[2].splitlines()[0]), expected, rtol=1e-3
        )


@pytest.mark.parametrize(
    "method",
    [
        jg.Auto(),
        jg.IPA(),
        jg.FDC(),
        jg.FD(),
        jg.SPSA(),
        jg.LR(),
        jg.WD(),
        jg.RPA(),
        jg.SPA(),
        jg.DPA(),
        jg.APA(),
        jg.OverIPA(jg.LR()),
    ],
    ids=lambda method: type(method).__name__,
)
def test_every_method_lowers_for_cuda_with_no_call_to_the_host(method, either_backend):
    order, model = 1 + isinstance(method, jg.OverIPA), models.mm1(horizon=3, kinks=True)
    run = jax.jit(
        lambda theta, key: jg.estimate(model, theta, key=key, n=64, method=method, order=order).grad
    )
    module = jax.export.export(run, platforms=["cuda"])(0.5, KEY).mlir_module()
    assert "stablehlo.while" in module
    assert "callback" not in module
    assert "jaxgrad_kernel" not in module


def test_an_accelerator_gets_wider_chunks_and_a_large_model_narrower_ones():
    on_gpu, on_cpu = (devices.chunk_width(10**6, 2, 16, 10**9, where) for where in ("gpu", "cpu"))
    assert on_gpu >= 8 * on_cpu
    assert devices.chunk_width(10**6, 10**7, 10**8, 10**13, "cpu") == 1


def test_a_compiler_option_that_xla_has_dropped_is_done_without(monkeypatch):
    monkeypatch.setitem(devices._CPU_OPTIONS, "xla_cpu_long_gone", True)
    assert compile_outermost(lambda x: 2 * x)(1.5) == 3


def test_the_options_spoil_no_elementary_function_and_no_scatter():
    code = """
        import jax, jax.numpy as jnp, numpy as np
        from jaxgrad._running.machine import compile_outermost
        x = np.linspace(0.05, 0.95, 2048).reshape(2, -1)
        for x64 in (False, True):
            for names in ["arctan", "exp expm1 log log1p sin cos tan tanh sinh arcsin cbrt"]:
                def each(xp, x):
                    return [2 * getattr(xp, name)(x) for name in names.split()]
                with jax.enable_x64(x64):
                    loop = compile_outermost(lambda x: jax.lax.map(lambda x: each(jnp, x), x))
                    np.testing.assert_allclose(loop(x), each(np, x), rtol=1e-4)
        from jaxgrad.engine.compiling import Outermost
        from jaxgrad.engine.devices import tuned_options
        def count(places):
            return jnp.zeros(3).at[places].add(1)
        unforeseen = Outermost(count, lambda _: tuned_options(lambda *primitives: False))
        for scatter in (compile_outermost(count), unforeseen):
            np.testing.assert_array_equal(scatter(np.array([2, 0, 2])), [1, 0, 2])
    """
    subprocess.run([sys.executable, "-c", textwrap.dedent(code)], check=True)


@pytest.mark.slow
def test_products_lower_for_cuda_in_full_precision(either_backend):
    weights = np.random.default_rng(0).normal(size=(20, 20)).astype(np.float32)
    model = jg.Keyed(lambda t, key: (weights @ (1000 + jax.random.normal(key, (20,))))[0] > t)
    run = jax.jit(lambda theta: jg.estimate(model, theta, key=KEY, n=64).grad)
    module = jax.export.export(run, platforms=["cuda"])(0.5).mlir_module()
    products = re.findall(r"stablehlo.dot_general.*", module)
    assert products
    assert all("HIGHEST" in product for product in products)


def test_on_an_accelerator_every_usual_n_has_the_same_chunks(monkeypatch):
    job, scheme = Job(problem_of(QUEUE, 0.5), sample, (1,)), Independent(jax.random.key_data(KEY))
    monkeypatch.setattr(devices, "platform", lambda mesh=None: "gpu")
    assert {Machine().width(job, scheme, n, False) for n in (64, 1000, 30_000, 10**6)} == {2**16}


def test_small_batches_leave_an_accelerator_for_the_cpu(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    for numbers, platform in [(64, "cpu"), (10**6, "gpu")]:
        with devices.suited_to(numbers):
            assert devices.platform() == platform


def test_compiler_options_follow_the_mesh_and_not_the_default_device(monkeypatch):
    mesh, asked = jax.make_mesh((1,), ("x",)), []
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    for own in (None, mesh):
        Outermost(lambda x: 2 * x, lambda jaxpr, own=own: asked.append(own) or {}, own)(1.0)
    assert asked == [mesh]
