"""Biases that no search along paths would meet."""

import jax
import jax.numpy as jnp
import pytest
from scipy import stats

import jaxgrad as jg
from jaxgrad import dist, models
from tests.helpers import KEY, assert_grad, one_input

RARE = one_input(dist.Normal, lambda t, x: 0.1 * t + 1e4 * (x < 0))


@pytest.mark.slow
def test_a_rare_jump_behind_a_smooth_term():
    assert_grad(jg.estimate(RARE, 3.7, key=KEY, n=100), -4.148, within=1e-4)
    with pytest.warns(jg.BiasWarning, match="bias is about 42.5.*test_second_opinion.py"):
        jg.estimate(
            RARE.replace(output=lambda t, x: t + 1e5 * (x["x"] < 0)),
            3.7,
            key=KEY,
            n=100,
            method=jg.IPA(),
        )
    assert not jg.check(RARE, 5.0, key=KEY, n=256, method=jg.IPA())


@pytest.mark.slow
def test_a_rare_jump_that_a_declaration_leaves_out():
    model = one_input(
        dist.Normal, lambda t, x: (x > 5) + 1e6 * (x < 0), jumps=lambda t, x: {"x": 5.0}
    )
    with pytest.warns(jg.BiasWarning, match="missing from jumps=.*test_second_opinion.py"):
        jg.estimate(model, 5.0, key=KEY, n=100)


TWICE = "one jump declared on two inputs"
FAULTY = {
    "elements": (
        one_input(
            lambda t: dist.Normal(t).expand(3),
            lambda t, x: x.sum() > 1,
            jumps=lambda t, x: {"x": 1 - x["x"].sum() + x["x"]},
        ),
        TWICE,
    ),
    "own element": (
        one_input(
            dist.Normal,
            lambda t, x: jnp.round(x),
            jumps=lambda t, x: {"x": jnp.floor(x["x"]) + 0.5},
        ),
        "depends on the very draw",
    ),
    "names": (
        models.race().replace(jumps=lambda t, x: {"first": x["second"], "second": x["first"]}),
        TWICE,
    ),
}


@pytest.mark.parametrize("name", FAULTY)
@pytest.mark.slow
def test_a_declaration_that_counts_wrongly_is_an_error(name):
    model, message = FAULTY[name]
    with pytest.raises(jg.NotApplicableError, match=message):
        jg.estimate(model, 1.0, key=KEY, n=100)


def test_a_cusp_at_a_level_is_a_warning_and_a_root_elsewhere_is_not():
    model = one_input(
        lambda t: dist.Normal(), lambda t, x: (x > t) + jnp.sign(x) * jnp.abs(x) ** 0.25
    )
    with pytest.warns(jg.BiasWarning, match="so steep beside a jump"):
        jg.estimate(model, 0.0, key=KEY, n=100)
    assert_grad(jg.estimate(model, 1.0, key=KEY, n=100), -stats.norm.pdf(1), within=1e-5)


def test_the_label_names_what_keeps_pairs_apart():
    def step(t, state, x):
        late = (wait := jnp.maximum(state["wait"] - 1, 0) + x["x"]) > t
        return {"wait": wait, "late": state["late"] + late, "day": state["day"] + 1}, late

    start = {"wait": 0.0, "late": 0, "day": 0}
    chain = jg.Chain(lambda t, s: {"x": dist.Exponential(mean=0.5)}, lambda t: start, step, 50)
    est = jax.eval_shape(lambda: jg.estimate(chain, jnp.ones(()), key=KEY, n=8))
    assert est.method.endswith("never merge (kept apart by state['late'])")


def test_a_key_that_every_replication_shares_is_a_warning():
    closed_over = one_input(dist.Normal, lambda t, x: (x + jax.random.normal(KEY)) ** 2)
    in_the_state = jg.Chain(
        lambda t, key: {},
        lambda t: jax.random.PRNGKey(0),
        lambda t, key, x: (jax.random.split(key)[0], t * jax.random.uniform(key)),
        horizon=3,
    )
    for model, method in [(closed_over, jg.Auto()), (in_the_state, jg.FDC())]:
        with pytest.warns(jg.BiasWarning, match=r"test_second_opinion.py.*jg\.Keyed"):
            jax.make_jaxpr(jax.grad(jg.expectation(model, method=method)))(1.0, KEY)
