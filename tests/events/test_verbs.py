"""Every verb that makes sense takes an event model."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxgrad as jg
from jaxgrad import Clock, dist
from tests.events import cases
from tests.helpers import KEY, assert_grad, assert_hessian, assert_near, assert_same

BIRTHS = jg.Events(
    lambda rate, n: {"birth": Clock(rate=rate)},
    lambda rate: 0,
    lambda rate, n, event: (n + 1, None),
    until=1.0,
    final=lambda rate, n: (n - 3) ** 2,
)  # the mean is rate + (rate - 3) ** 2


@pytest.mark.slow
def test_parts_merge_and_a_mesh_agrees():
    whole = jg.estimate(BIRTHS, 2.0, key=KEY, n=4096)
    assert_grad(whole, -1.0, within=0.1)
    parts = [jg.estimate(BIRTHS, 2.0, key=KEY, n=2048, start=start) for start in (0, 2048)]
    assert_same(parts[0].merge(parts[1]), whole)
    mesh = jax.make_mesh((4,), ("replications",))
    assert_same(jg.estimate(BIRTHS, 2.0, key=KEY, n=4096, mesh=mesh), whole)


def test_expectation_under_jit_and_vmap():
    slope = jax.jit(jax.vmap(jax.grad(jg.expectation(BIRTHS, n=20_000)), (0, None)))
    np.testing.assert_allclose(slope(jnp.array([2.0, 4.0]), KEY), [-1, 3], atol=0.15)


@pytest.mark.long
def test_hessian_surrogate_compare_check_and_minimize():
    assert_hessian(jg.estimate(BIRTHS, 2.0, key=KEY, n=50_000, order=2), 2.0, within=0.3)
    u = jax.random.uniform(KEY, (4000, *BIRTHS.shape))
    samples = jax.vmap(jax.grad(jg.surrogate(BIRTHS)), (None, 0))(2.0, u)
    assert_near(samples.mean(), samples.std() / 4000**0.5, -1.0, within=0.1)
    table = jg.compare(BIRTHS, 2.0, key=KEY, n=4000)
    assert (set(table.biased), set(table.skipped)) == ({"IPA"}, {"WD", "RPA"})
    assert jg.check(BIRTHS, 2.0, key=KEY, n=2048).ok
    assert jg.check(BIRTHS, 2.0, key=KEY, n=2048, method=jg.IPA()).parameters == ("theta",)
    best = jg.minimize(BIRTHS, 1.0, key=KEY, steps=400, bounds=(0, None))
    assert best.theta == pytest.approx(2.5, abs=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("clock", [cases.by_rate, cases.by_law])
def test_quantile_and_cvar_of_the_time_to_a_third_event(clock):
    model = BIRTHS.replace(
        clocks=lambda rate, n: {"birth": clock(rate)},
        until=np.inf,
        stop=lambda rate, n: n == 3,
        cost_rate=lambda rate, n: 1.0,
        final=None,
    )
    quantile = stats.gamma(3).ppf(0.8)
    tail = 3 * stats.gamma(4).sf(quantile) / 0.2
    assert_grad(jg.quantile(model, 2.0, 0.8, key=KEY, n=50_000), -quantile / 4, within=0.1)
    assert_grad(jg.cvar(model, 2.0, 0.8, key=KEY, n=50_000), -tail / 4, within=0.05)


@pytest.mark.slow
@pytest.mark.parametrize(
    "method", [jg.Auto(), jg.IPA(), jg.LR(), jg.FDC(), jg.FD(), jg.SPSA()], ids=repr
)
def test_every_method_lowers_for_cuda(method):
    model, theta, _ = cases.tandem_blocking()
    run = jax.jit(lambda t: jg.estimate(model, t, key=KEY, n=64, method=method, check=False).grad)
    assert "stablehlo.while" in jax.export.export(run, platforms=["cuda"])(theta).mlir_module()


def test_verbs_that_make_no_sense_say_so():
    with pytest.raises(jg.NotApplicableError, match="event model"):
        jg.sweep(BIRTHS, 2.0, [2.1], key=KEY, n=100)
    with pytest.raises(jg.NotApplicableError, match="event model"):
        jg.steady_state(BIRTHS, 2.0, key=KEY, budget=10_000, design="batch_means")
    with pytest.raises(TypeError, match="event model"):
        jg.estimate_from_data(BIRTHS, 2.0, {"u": np.zeros((5, 4))})


def test_a_hidden_decision_is_a_warning():
    def fire(theta, n, event):
        steps = jax.lax.while_loop(lambda k: k < theta * event["size"], lambda k: k + 1, 0.0)
        return n + 1, steps

    model = BIRTHS.replace(fire=fire, final=None, inputs=lambda t, n: {"size": dist.Uniform()})
    with pytest.warns(jg.BiasWarning, match="test_verbs.py.*while_loop"):
        jax.eval_shape(jax.grad(jg.expectation(model)), 2.0, KEY)


@pytest.mark.slow
def test_a_function_of_the_means_has_bounds_for_its_errors():
    model = jg.Model(
        lambda t: {"x": dist.Exponential(mean=t)},
        lambda t, x: {"top": x["x"].sum() ** 2, "each": x["x"]},
    )
    est = jg.estimate(model, np.array([1.0, 2.0]), key=KEY, n=50_000)

    def ratio(mean):
        return mean["top"] / mean["each"]

    def exact(t):
        return ratio({"top": t.sum() ** 2 + (t**2).sum(), "each": t})

    assert_grad(est.apply(ratio), jax.jacfwd(exact)(jnp.array([1.0, 2.0])), within=0.4)
    assert_same(est.apply(lambda mean: mean), est)
