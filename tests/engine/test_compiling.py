import gc
import subprocess
import sys
import textwrap
import time

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxgrad as jg
from jaxgrad import dist
from jaxgrad._forms.base import problem_of
from jaxgrad._running.machine import Machine
from jaxgrad._running.task import Task
from jaxgrad.engine import compiling
from jaxgrad.engine.compiling import Outermost
from jaxgrad.engine.sampling import Independent
from tests.helpers import KEY, assert_same


def priced(prices):
    def inputs(theta):
        return {"demand": dist.Exponential(mean=theta).expand(len(prices))}

    return jg.Model(inputs, lambda theta, x: (prices * x["demand"] * (x["demand"] > 1)).sum())


def test_a_model_that_is_built_again_compiles_nothing(compilations):
    prices = np.linspace(1, 2, 300)
    first = jg.estimate(priced(prices), 0.5, key=KEY, n=200)
    assert compilations
    compilations.clear()
    assert_same(jg.estimate(priced(prices.copy()), 0.5, key=KEY, n=200), first)
    assert not compilations


@pytest.mark.parametrize("size", [1, 3000])
def test_programs_that_differ_in_one_constant_are_not_confused(size):
    def total(table):
        return Outermost(lambda x: (x * table).sum())(1.0)

    table = np.ones(size, np.float32)
    changed = np.where(np.arange(size) == size // 2, 5, table)
    assert (total(table), total(changed)) == (size, size + 4)


def test_programs_that_differ_in_a_callback_are_not_confused():
    def called(function):
        shape = jax.ShapeDtypeStruct((), np.float32)
        return Outermost(lambda x: jax.pure_callback(function, shape, x))(np.float32(3))

    assert (called(np.negative), called(np.square)) == (-3, 9)


def test_programs_that_differ_in_their_trees_or_types_are_not_confused():
    assert Outermost(lambda x: {"a": x})(1.0) == {"a": 1}
    assert Outermost(lambda x: {"b": x})(1.0) == {"b": 1}
    halve = Outermost(lambda x: x // 2)
    assert [halve(x).dtype for x in (np.int32(3), np.float32(3))] == [np.int32, np.float32]


def test_it_can_be_transformed_even_if_its_arguments_are_constants():
    assert jax.grad(lambda scale: Outermost(lambda x: scale * jnp.sin(x))(np.pi / 2))(2.0) == 1


def test_a_new_n_compiles_nothing(compilations):
    model = priced(np.ones(2))
    jg.estimate(model, 0.5, key=KEY, n=100)
    compilations.clear()
    sizes = [jg.estimate(model, 0.5, key=KEY, n=n).n for n in (64, 1000, 2000)]
    assert sizes == [64, 1000, 2000]
    assert not compilations


def ticks(until):
    return jg.Events(
        lambda t, n: {"tick": jg.Clock(rate=t)}, lambda t: 0, lambda t, n, e: (n, 1.0), until=until
    )


def steps_to(end):
    def count(t, key):
        def step(carry):
            key, own = jax.random.split(carry[1])
            return carry[0] + jax.random.exponential(own), key

        return t * jax.lax.while_loop(lambda carry: carry[0] < end, step, (0.0, key))[0]

    return jg.Keyed(count)


@pytest.mark.parametrize("build", [ticks, steps_to])
@pytest.mark.parametrize(("length", "lanes"), [(10.0, 1024), (2e5, 64)])
def test_only_short_runs_get_idle_lanes(build, length, lanes):
    problem, scheme = problem_of(build(length), 1.0), Independent(np.zeros(2, np.uint32))
    task = Task(problem, np.ones(1, np.float32), scheme, jg.Auto(), 0, 64, Machine(threads=1))
    assert task.machine.width(task.job, scheme, 64, traced=False) == lanes


def test_a_longer_run_at_a_new_theta_compiles_nothing(compilations):
    mean = jg.expectation(ticks(10.0), 64)
    mean(1.0, KEY)
    compilations.clear()
    assert abs(float(mean(3000.0, KEY)) - 30_000) < 4 * (30_000 / 64) ** 0.5
    assert not compilations


def test_clearing_the_caches_of_jax_frees_the_executables(compilations):
    triple = Outermost(lambda x: 3 * x)
    triple(1.0)
    jax.clear_caches()
    compilations.clear()
    assert float(triple(1.0)) == 3
    assert len(compilations) == 1


def test_garbage_is_collected_again_after_a_failed_trace():
    with pytest.raises(ZeroDivisionError):
        Outermost(lambda x: 1 / 0)(1.0)
    assert gc.isenabled()


@pytest.mark.slow
@pytest.mark.parametrize("progress", [True, False])
def test_long_compiling_is_announced_unless_progress_is_off(monkeypatch, capsys, progress):
    def slow_to_trace(theta, u):
        time.sleep(0.2)
        return theta * u[0]

    monkeypatch.setattr(compiling, "_PATIENCE", 0.01)
    monkeypatch.setattr(compiling, "_NOTICE", compiling._Notice())
    jg.estimate(jg.Simulator(slow_to_trace, shape=(1,)), 1.0, key=KEY, n=10, progress=progress)
    assert capsys.readouterr().err.count("Compiling") == progress  # once, for this is no terminal


@pytest.mark.slow
def test_a_second_process_finds_everything_in_the_persistent_cache(tmp_path):
    code = f"""
        import collections, jax
        jax.config.update("jax_compilation_cache_dir", {str(tmp_path)!r})
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
        seen = collections.Counter()
        jax.monitoring.register_event_listener(lambda event, **_: seen.update([event]))
        import jaxgrad as jg
        queue = jg.Events(
            lambda theta, n: {{"up": jg.Clock(rate=theta), "down": jg.Clock(1.0, active=n > 0)}},
            lambda theta: 0, lambda theta, n, event: (n + event["up"] - event["down"], n), until=5.0
        )
        for model in (jg.models.mm1(horizon=5, kinks=True), queue):
            print(jg.estimate(model, 0.5, key=jax.random.key(0), n=100).value)
        print(*(seen[f"/jax/compilation_cache/cache_{{kind}}"] > 0 for kind in ("hits", "misses")))
    """
    command = [sys.executable, "-c", textwrap.dedent(code)]
    first, second = (subprocess.check_output(command, text=True).splitlines() for _ in range(2))
    assert (first[-1], second[-1]) == ("False True", "True False")
    assert first[:-1] == second[:-1]


@pytest.mark.slow
@pytest.mark.parametrize(
    "build",
    [
        lambda: jg.Simulator(lambda t, u: t * u.sum(), (2,)),
        lambda: jg.Keyed(lambda t, key: t * jax.random.uniform(key, (2,)).sum()),
        lambda: jg.Events(
            lambda t, n: {"tick": jg.Clock(rate=1.0)},
            lambda t: 0,
            lambda t, n, e: (n, t),
            until=1.0,
        ),
    ],
    ids=["Simulator", "Keyed", "Events"],
)
def test_a_model_that_was_first_used_under_jit_works_outside_it(build):
    model = build()
    inside = jax.jit(lambda theta: jg.estimate(model, theta, key=KEY, n=64).grad)(2.0)
    np.testing.assert_allclose(jg.estimate(model, 2.0, key=KEY, n=64).grad, inside, rtol=1e-5)


def test_programs_that_read_different_arguments_are_not_shared():
    first, second = Outermost(lambda a, b: 2 * a), Outermost(lambda a, b: 2 * b)
    assert (first(1.0, 10.0), second(1.0, 10.0)) == (2, 20)


def test_it_runs_where_jit_is_disabled():
    with jax.disable_jit():
        est = jg.estimate(jg.Keyed(lambda m, k: m**2 + jax.random.normal(k)), 1.5, key=KEY, n=100)
    assert est.grad == 3
