import jax
import numpy as np
import pytest
from scipy import stats

import jaxgrad as jg
from jaxgrad import dist
from tests.helpers import KEY, assert_grad, assert_near, exceedance, one_input

Z = stats.norm.ppf(0.95)
FACTORS = {jg.quantile: Z, jg.cvar: stats.norm.pdf(Z) / 0.05}
NORMAL = one_input(lambda t: dist.Normal(t[0], t[1]))


@pytest.mark.slow
@pytest.mark.parametrize("measure", FACTORS)
@pytest.mark.parametrize("method", [jg.Auto(), jg.LR(), jg.WD()], ids=["Auto", "LR", "WD"])
def test_closed_forms_for_a_normal(measure, method):
    est = measure(
        NORMAL, np.array([1.0, 2.0]), 0.95, key=KEY, n=100_000, method=method, check=False
    )
    assert_near(est.value, est.value_stderr, 1 + 2 * FACTORS[measure], within=0.02)
    assert_grad(est, [1, FACTORS[measure]], within=0.08)


@pytest.mark.heavy
@pytest.mark.parametrize("measure", FACTORS)
@pytest.mark.slow
def test_intervals_cover(measure):
    model = one_input(lambda t: dist.Exponential(mean=t))
    truth = np.log(10) + (measure is jg.cvar)
    est = jax.lax.map(
        lambda key: measure(model, 1.0, 0.9, key=key, n=4000), jax.random.split(KEY, 500)
    )
    for low, high in (est.interval(of="value"), est.interval()):
        assert 0.91 <= np.mean((low < truth) & (truth < high)) <= 0.99


@pytest.mark.parametrize("measure", FACTORS)
def test_the_sum_of_a_chain(measure):
    chain = jg.Chain(
        lambda s, _: {"x": dist.Normal(0, s)},
        lambda s: (),
        lambda s, _, x: ((), x["x"]),
        4,
        warmup=2,
        reduce="sum",
    )
    assert_grad(measure(chain, 1.5, 0.95, key=KEY, n=40_000), 2 * FACTORS[measure], within=0.04)


def test_an_atom_at_the_quantile_moves_it():
    model = one_input(lambda t: dist.Discrete([t, 5.0], [0.98, 0.02]))
    assert_grad(jg.quantile(model, 1.0, 0.9, key=KEY, n=20_000), 1, within=1e-3)
    assert_grad(jg.cvar(model, 1.0, 0.9, key=KEY, n=20_000), 0.8, within=0.02)


def test_what_cannot_work_is_explained():
    theta = np.ones(2)
    with pytest.raises(ValueError, match="level must be a number between 0 and 1"):
        jg.quantile(NORMAL, theta, 95, key=KEY, n=1000)
    with pytest.raises(ValueError, match="n of at least 2,000"):
        jg.cvar(NORMAL, theta, 0.01, key=KEY, n=1000)
    with pytest.raises(ValueError, match="one output"):
        jg.cvar(one_input(dist.Normal), theta, 0.5, key=KEY, n=1000)
    with pytest.warns(jg.BiasWarning):
        jg.cvar(exceedance(1.0), 0.0, 0.5, key=KEY, n=1000, method=jg.IPA())
