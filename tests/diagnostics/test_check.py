import jax.numpy as jnp
import numpy as np
import pytest

import jaxgrad as jg
from benchmarks.specimens import BIASED, SOUND
from jaxgrad import dist, models
from tests.helpers import KEY, assert_near, exceedance, one_input


def test_it_names_the_parameter_and_measures_the_bias():
    model = one_input(
        lambda t: dist.Normal(t["mean"], 1.0), lambda t, x: (x > 0.5) + t["weight"] * x
    )
    report = jg.check(model, {"mean": 0.0, "weight": 2.0}, key=KEY, method=jg.IPA())
    assert not report
    assert report.parameters == ("theta['mean']",)
    assert_near(report.bias, report.bias_stderr, [-0.352065, 0], within=0.02)
    assert report.interval()[1]["mean"] < 0
    assert "FAILED" in repr(report)


@pytest.mark.slow
def test_it_finds_one_jump_declared_twice():
    model = one_input(
        lambda t: dist.Normal().expand(2),
        lambda t, x: x.sum() > t,
        jumps=lambda t, x: {"x": t - x["x"][::-1]},
    )
    assert "declared on two inputs" in jg.check(model, 0.0, key=KEY).findings[0]


def test_a_refusal_is_a_finding_and_differences_need_no_declaration():
    assert (
        "no likelihood ratio" in jg.check(models.fu_hu(), 0.3, key=KEY, method=jg.LR()).findings[0]
    )
    assert jg.check(exceedance(), 0.0, key=KEY, method=jg.FDC()).ok


@pytest.mark.parametrize(
    "name", ["steep slope", "jumps that cancel", "absolute clocks", "declared inventory"]
)
@pytest.mark.slow
def test_it_passes_what_only_looks_like_a_bias(name):
    model, theta, method = SOUND[name]
    assert jg.check(model, theta, key=KEY, method=method, n=2048).ok


@pytest.mark.parametrize(
    "name", ["forgotten among declared", "wrong level", "law that jumps", "rare event"]
)
@pytest.mark.slow
def test_both_forms_catch_what_is_easy_to_miss(name):
    model, theta, method = BIASED[name]
    assert not jg.check(model, theta, key=KEY, method=method, n=2048).ok
    with pytest.warns(jg.BiasWarning):
        jg.estimate(model, theta, key=KEY, n=20_000, method=method)


def test_it_blames_one_parameter_of_many():
    model = jg.Simulator(lambda t, u: jnp.sum(t**2) * u + (u < t[37]), (), jumps=False)
    with pytest.warns(jg.BiasWarning, match=r"jumps in theta\[37\], which"):
        jg.estimate(model, np.full(60, 0.5), key=KEY, n=100)


def test_the_warning_points_at_the_callers_line():
    with pytest.warns(jg.BiasWarning) as caught:
        jg.estimate(exceedance(), 0.0, key=KEY, n=100, method=jg.IPA())
    assert caught[0].filename == __file__
