import io
import signal
import threading

import jax
import numpy as np
import pytest

import jaxgrad as jg
from jaxgrad import models
from jaxgrad.engine import host
from tests.helpers import KEY, assert_same, normal_mean


def test_the_answer_does_not_depend_on_chunks_or_threads():
    queue = models.discrete_queue(horizon=5)
    first, *others = (
        jg.estimate(queue, 0.5, key=KEY, n=1001, check=False, **options)
        for options in [{}, {"chunk": 7, "threads": 1}, {"chunk": 7, "threads": 3}]
    )
    for other in others:
        assert_same(first, other)
    assert others[0].grad == others[1].grad


def test_ctrl_c_hands_over_the_finished_replications(monkeypatch, caplog):
    fetch, model, handed_over = host._fetch, normal_mean(), threading.Event()

    def interrupt_once_under_way(kernel, first, last):
        if first == 1024:  # the third piece, which starts only once the first has been counted
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
            handed_over.wait(30)
        return fetch(kernel, first, last)

    before = signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
    with monkeypatch.context() as patch:
        patch.setattr(host, "_fetch", interrupt_once_under_way)
        part = jg.estimate(model, 0.0, key=KEY, n=2048, chunk=64, threads=1)
    handed_over.set()
    signal.signal(signal.SIGINT, before)
    assert part.status == jg.Status.INTERRUPTED
    assert 0 < part.n < 2048
    assert f"{part.n:,} of 2,048" in caplog.text
    rest = jg.estimate(model, 0.0, key=KEY, n=2048 - part.n, start=part.n, chunk=64, check=False)
    assert_same(part.merge(rest), jg.estimate(model, 0.0, key=KEY, n=2048, chunk=64, check=False))


@pytest.mark.parametrize("progress", [True, False])
def test_the_bar_counts_every_replication(monkeypatch, progress):
    screen, bar = io.StringIO(), host.tqdm
    at_once = {"delay": 0, "mininterval": 0, "miniters": 1, "file": screen}
    monkeypatch.setattr(host, "tqdm", lambda **options: bar(**options | at_once))
    jg.estimate(normal_mean(), 0.0, key=KEY, n=4000, check=False, progress=progress)
    assert ("4.00k/4.00k" in screen.getvalue()) == progress


@pytest.mark.slow
def test_memory_does_not_grow_with_n_or_the_horizon():
    def scratch(horizon, n, method):
        f = jax.grad(jg.expectation(models.inventory_cost(horizon=horizon), n=n, method=method))
        return (
            jax.jit(f)
            .lower({"s": 200.0, "S": 600.0}, KEY)
            .compile()
            .memory_analysis()
            .temp_size_in_bytes
        )

    assert scratch(10**7, 10**6, jg.Auto()) <= 1.5 * scratch(10**4, 1024, jg.Auto()) < 10**7


def test_reverse_mode_stores_about_the_root_of_the_horizon():
    def scratch(horizon):
        f = jax.grad(jg.expectation(models.mm1(horizon=horizon), n=8, method=jg.IPA("reverse")))
        return jax.jit(f).lower(0.5, KEY).compile().memory_analysis().temp_size_in_bytes

    assert scratch(10**6) <= 1.5 * np.sqrt(100) * scratch(10**4)


def test_only_a_new_kernel_gets_a_warm_up_call(monkeypatch):
    fetch, model, ranges = host._fetch, normal_mean(), []
    monkeypatch.setattr(host, "_fetch", lambda k, *ends: ranges.append(ends) or fetch(k, *ends))
    for _ in range(2):
        jg.estimate(model, 0.0, key=KEY, n=256, chunk=64)
    assert ranges.count((0, 0)) == 1
