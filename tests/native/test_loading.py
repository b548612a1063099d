"""A kernel's code comes and goes without harm to an executable, or to the process."""

import concurrent.futures
import os
import subprocess
import sys
import textwrap

import jax
import numpy as np
import pytest

from jaxgrad._native import backend, ffi
from jaxgrad._native.kernel import across_lanes

NUMBERS = np.arange(8, dtype=np.int32)


def adding(constant):
    assert backend.self_test() is None
    return jax.jit(lambda x: across_lanes(lambda one: one + constant, x))


@pytest.mark.slow
def test_an_executable_outlives_its_kernels_code_even_while_threads_run_it():
    first, registry = adding(-1), ffi.registry()
    first(NUMBERS)
    source = "define void @kernel(ptr %pointers, i64 %lanes) {{ ret void }} ; {}"

    def crowd_out():
        for number in range(2 * ffi.MOST_LOADED):
            registry.load(number, source.format(number)).result()

    crowd_out()
    with concurrent.futures.ThreadPoolExecutor(1) as thread:
        crowding = thread.submit(crowd_out)
        for _ in range(2000):
            np.testing.assert_array_equal(first(NUMBERS), NUMBERS - 1)
        crowding.result()
    assert sum(not future.exception() for future in registry._loaded.values()) == ffi.MOST_LOADED


def test_a_kernel_that_llvm_rejects_is_an_error_that_names_the_remedy():
    assert backend.self_test() is None
    with pytest.raises(Exception, match="JAXGRAD_BACKEND=xla"):
        np.asarray(ffi.call("nonsense", 8, [jax.ShapeDtypeStruct((8,), np.int32)], [NUMBERS])[0])
    np.testing.assert_array_equal(adding(2)(NUMBERS), NUMBERS + 2)


def run(code, environment):
    command = [sys.executable, "-c", textwrap.dedent(code)]
    return subprocess.check_output(
        command, env=environment | {"JAXGRAD_BACKEND": "native"}, text=True
    )


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="it reads /proc")
def test_memory_stays_flat_over_many_different_models():
    """JAX's own caches are emptied before each reading, for they grow to a limit of their own."""
    code = """
        import gc, jax, jaxgrad as jg
        def reading():
            jax.clear_caches(), gc.collect()
            return int(open("/proc/self/statm").read().split()[1]) * 4096 / 1e6
        for number in range(340):
            model = jg.Simulator(lambda theta, u: theta * (u[0] + number), 1)
            est = jg.estimate(model, 1.0, key=jax.random.key(0), n=64, check=False)
            assert abs(est.grad - number - 0.5) < 0.2
            if number in (139, 339):  # the first is after the table of kernels has filled
                print(reading(), len(open("/proc/self/maps").readlines()))
    """
    readings = np.loadtxt(run(code, os.environ).splitlines())
    megabytes, maps = readings[1] - readings[0]
    assert megabytes < 20
    assert maps < 100


@pytest.mark.slow
def test_a_real_ctrl_c_returns_what_has_run():
    code = """
        import os, signal, threading, jax, jaxgrad as jg
        signal.signal(signal.SIGINT, signal.default_int_handler)
        model, key = jg.models.mm1(horizon=10_000), jax.random.key(0)
        jg.estimate(model, 0.5, key=key, n=2**18, check=False)
        threading.Timer(2, os.kill, (os.getpid(), signal.SIGINT)).start()
        est = jg.estimate(model, 0.5, key=key, n=10**9, check=False, progress=False)
        print(est.status.name, 0 < est.n < 10**9, f"{est.grad:.1f}")
    """
    assert run(code, os.environ).split() == ["INTERRUPTED", "True", "4.0"]
