import gc
import math
import os
from pathlib import Path

import jax
import pytest

import jaxgrad as jg

os.environ.setdefault("MPLBACKEND", "Agg")
jax.config.update("jax_num_cpu_devices", 4)
gc.set_threshold(100_000, 50, 100)  # tracing makes many objects, and few cycles


@pytest.fixture(autouse=True)
def _compile_quickly(request):
    """Most tests spend their time compiling, so they skip the code generator's optimisations."""
    jax.config.update("jax_disable_most_optimizations", "heavy" not in request.keywords)


@pytest.fixture(autouse=True)
def _spare_memory_maps():
    """Compiled code takes up memory maps, and XLA crashes at Linux's limit of 65,530."""
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 30_000:
        jax.clear_caches()
        gc.collect()


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture(params=["float32", "float64"])
def precision(request):
    with jax.enable_x64(request.param == "float64"):
        yield request.param


@pytest.fixture(params=["native", "xla"])
def either_backend(request):
    with jg.backend(request.param):
        yield request.param


@pytest.fixture
def pairs_always(monkeypatch):
    """The default runs no pilot, so it never leaves its coupled pairs for likelihood ratios."""
    monkeypatch.setattr("jaxgrad._estimation.choice.LEAST_N", math.inf)


@pytest.fixture
def compilations():
    """A list that grows by one whenever XLA compiles."""
    seen = []

    def listen(event, duration, **details):
        if event.endswith("backend_compile_duration"):
            seen.append(details.get("fun_name"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)
