import jax
import numpy as np
import pytest

import jaxgrad as jg
from jaxgrad import dist, models
from jaxgrad._running.machine import Machine
from tests.helpers import KEY, assert_grad, assert_hessian, assert_near

QUEUE = models.mm1()

pytestmark = pytest.mark.heavy


def steady(theta=0.5, chain=QUEUE, **options):
    return jg.steady_state(chain, theta, **{"key": KEY, "budget": 10**6, "check": False} | options)


@pytest.mark.parametrize(
    ("load", "slope", "budget"), [(0.25, 16 / 9, 10**5), (0.5, 4, 10**5), (0.9, 100, 2 * 10**6)]
)
@pytest.mark.slow
def test_intervals_cover_over_many_keys(load, slope, budget):
    results = [steady(load, key=key, budget=budget) for key in jax.random.split(KEY, 150)]
    low, high = np.array([est.interval() for est in results]).T
    assert np.mean((low < slope) & (slope < high)) >= 0.9
    assert np.median(high - low) < 0.15 * slope


@pytest.mark.parametrize(
    ("design", "method", "within"),
    [
        pytest.param(
            "replications", jg.LR(baseline=None, causal=False), 0.6, marks=pytest.mark.slow
        ),
        ("replications", jg.LR(), 0.15),
        pytest.param("replications", jg.LR(window=64), 0.15, marks=pytest.mark.slow),
        ("replications", jg.FDC(), 0.04),
        ("growing", jg.IPA(), 0.04),
        ("batch_means", jg.IPA(), 0.04),
        pytest.param("batch_means", jg.LR(), 0.25, marks=pytest.mark.slow),
        ("regenerative", jg.IPA(), 0.04),
    ],
)
def test_every_design(design, method, within):
    est = steady(design=design, method=method)
    assert_grad(est, 4, within=within)
    assert_near(est.value, est.value_stderr, 1, within=0.01)


@pytest.mark.slow
def test_run_lengths_follow_the_methods_rate():
    runs = [
        steady(0.05, method=m, budget=10**7, warmup=8).n
        for m in (jg.IPA(), jg.LR(), jg.LR(baseline=None))
    ]
    np.testing.assert_allclose(runs, 1e7 ** (1 / (1 + np.array([2, 1 / 2, 1 / 3]))), rtol=0.02)


@pytest.mark.parametrize(
    ("chain", "options", "within"),
    [
        (QUEUE, {"design": "regenerative", "method": jg.LR()}, 0.6),
        (models.mm1(kinks=True), {"method": jg.OverIPA(jg.SPA())}, 0.1),
    ],
    ids=["regenerative LR", "SPA"],
)
@pytest.mark.slow
def test_the_second_derivative(chain, options, within):
    est = steady(chain=chain, order=2, budget=10**7, **options)
    assert_grad(est, 4, within=0.03)
    assert_hessian(est, 16, within=within)


def test_cycles_are_right_when_the_scored_input_ends_them():
    queue = models.gg1(
        lambda rate: dist.Exponential(rate=rate), lambda rate: dist.Exponential(mean=0.5)
    )
    assert_grad(steady(1.0, queue, design="regenerative", method=jg.LR()), 1, within=0.03)


@pytest.mark.parametrize(
    ("design", "method"),
    [("replications", jg.Auto()), ("batch_means", jg.SPA()), ("replications", jg.WD())],
)
@pytest.mark.slow
def test_the_tail_by_jump_terms(design, method):
    assert_grad(
        steady(0.25, models.mm1_tail(limit=1.0), design=design, method=method),
        0.796593,
        within=0.012,
    )


@pytest.mark.slow
@pytest.mark.parametrize("load", [1.0, 1.02, 2.0])
def test_an_overloaded_queue_gets_a_warning_and_no_confidence(load):
    for key in jax.random.split(KEY, 10):
        with pytest.warns(jg.BiasWarning, match="does not settle.*load of 1"):
            est = steady(load, key=key)
        assert (est.status, est.grad_stderr) == (jg.Status.NOT_SETTLED, np.inf)


@pytest.mark.slow
def test_an_undeclared_jump_is_a_warning_here_too():
    with pytest.warns(jg.BiasWarning, match="jumps in theta"):
        steady(0.25, models.mm1_tail(limit=1.0), method=jg.IPA(), budget=10**5, check=True)


def test_what_cannot_work_is_explained():
    with pytest.raises(TypeError, match="needs a Chain"):
        steady(chain=models.race())
    with pytest.raises(ValueError, match="budget must be"):
        steady(budget=10)
    with pytest.raises(jg.NotApplicableError, match="regenerates="):
        steady(chain=QUEUE.replace(regenerates=None), design="regenerative")
    with pytest.raises(jg.NotApplicableError, match="Hessian from cycles needs LR"):
        steady(design="regenerative", order=2)
    with pytest.raises(TypeError, match="does not work under jit"):
        jax.jit(steady)(0.5)


def test_ctrl_c_between_stages_keeps_the_first_and_skips_the_check(monkeypatch):
    run = Machine.run

    def first_stage_only(machine, job, arguments, scheme, start, *rest):
        if start:
            raise KeyboardInterrupt
        return run(machine, job, arguments, scheme, start, *rest)

    monkeypatch.setattr(Machine, "run", first_stage_only)
    tail = models.mm1_tail()  # on which a check of IPA would warn
    est = jg.steady_state(tail, 0.5, key=KEY, budget=10**5, method=jg.IPA(), design="growing")
    assert est.status == jg.Status.INTERRUPTED
    assert est.n > 0
