import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxgrad as jg
from jaxgrad import dist, models
from tests.helpers import KEY, assert_grad, flat, one_input


def test_a_hybrid_works_where_neither_half_does():
    model = jg.Model(
        inputs=lambda t: {"coin": dist.Bernoulli(t), "size": dist.Uniform(0, t)},
        output=lambda t, x: x["coin"] * x["size"],
    )
    assert_grad(
        jg.estimate(model, 0.4, key=KEY, n=20_000, method=jg.LR(inputs=["coin"])), 0.4, within=0.005
    )
    with pytest.raises(jg.NotApplicableError, match="'size'"):
        jg.estimate(model, 0.4, key=KEY, n=10, method=jg.LR())


@pytest.mark.slow
def test_causality_and_a_baseline_each_lower_the_variance():
    queue = models.mm1(horizon=30)
    methods = [jg.LR(baseline=None, causal=False), jg.LR(baseline=None), jg.LR(baseline=0.93)]
    results = [jg.estimate(queue, 0.5, key=KEY, n=20_000, method=m, check=False) for m in methods]
    for est in results:
        assert_grad(est, jax.grad(queue.exact)(0.5), within=0.12)
    assert (np.diff([est.grad_stderr for est in results]) < -0.01).all()


@pytest.mark.slow
def test_a_window_forgets_just_the_older_scores():
    """The cost is the sum of the last three draws, so each score in the window adds 1."""
    chain = jg.Chain(
        inputs=lambda m, last: {"x": dist.Normal(m, 1.0)},
        init=lambda m: (0.0, 0.0),
        step=lambda m, last, x: ((x["x"], last[0]), x["x"] + sum(last)),
        horizon=20,
        warmup=2,
    )
    for window in (1, 2, 5):
        est = jg.estimate(chain, 1.0, key=KEY, n=4000, method=jg.LR(window=window), check=False)
        assert_grad(est, min(window, 3), within=0.04)


def test_lr_warns_when_theta_sets_a_threshold():
    model = jg.Model(
        inputs=lambda t: {"x": dist.Normal(0.0, 1.0)},
        output=lambda t, x: x["x"] > t,
    )
    with pytest.warns(jg.BiasWarning, match="LR does not account"):
        jg.estimate(model, 0.0, key=KEY, n=100, method=jg.LR())


def test_bad_options_are_explained():
    for options, message in [
        ({"baseline": "mean"}, "'pilot', None"),
        ({"window": 0}, "window must be"),
        ({"window": 3, "causal": False}, "causal=True"),
    ]:
        with pytest.raises(ValueError, match=message):
            jg.LR(**options)
    with pytest.raises(ValueError, match="laid out like the output"):
        jg.estimate(one_input(dist.Normal), 0.0, key=KEY, n=2, method=jg.LR(baseline=np.ones(3)))


def steered(size, horizon=20):
    """A point that a coin pushes about, with a chance that follows where it is."""

    def inputs(weights, x):
        return {"push": dist.Bernoulli(jax.nn.sigmoid(weights @ jnp.cos(jnp.arange(size) * x)))}

    def step(weights, x, drawn):
        return 0.9 * x + drawn["push"] - 0.5, {"far": x**2, "late": x}

    return jg.Chain(inputs, lambda weights: 0.3, step, horizon, warmup=2)


def test_scoring_the_record_of_a_run_gives_the_samples_of_one_pass():
    model, weights = steered(20), np.linspace(-0.3, 0.3, 20)
    replayed, direct = (
        jg.estimate(model, weights, key=KEY, n=64, method=method, check=False)
        for method in (jg.Auto(), jg.LR(inputs=["push"]))
    )
    assert replayed.method.startswith("Auto: LR, as paths that part never merge")
    np.testing.assert_allclose(flat(replayed.grad), flat(direct.grad), rtol=1e-3, atol=1e-5)


def test_each_score_meets_only_what_the_cost_to_go_may_differ_by():
    def step(p, t, x):
        return t + 1, x["coin"] + 1000.0 * (t == 9)

    model = jg.Chain(lambda p, t: {"coin": dist.Bernoulli(p)}, lambda p: 0, step, 10, reduce="sum")
    assert_grad(jg.estimate(model, 0.5, key=KEY, n=4096, method=jg.LR()), 10, within=0.3)


def test_the_default_gives_up_scores_at_a_probability_of_0():
    def step(p, x, drawn):
        return 0.5 * x + drawn["jump"], drawn["jump"]

    model = jg.Chain(lambda p, x: {"jump": dist.Bernoulli(p / (1 + x))}, lambda p: 0.0, step, 10)
    assert_grad(jg.estimate(model, 0.0, key=KEY, n=64), 1, within=1e-6)
