import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxgrad as jg
from jaxgrad import dist, models
from jaxgrad._analysis.dependence import stateless_inputs
from jaxgrad._forms.base import problem_of
from tests.helpers import KEY, assert_grad, exceedance, one_input, slow_but


@pytest.mark.slow
def test_levels_that_are_absent_repeated_or_idle_add_no_bias():
    model = exceedance(jumps=lambda m, x: {"x": jnp.array([jnp.nan, 0.5, jnp.inf, 0.5, -1.0 + m])})
    assert_grad(jg.estimate(model, 0.0, key=KEY, n=100), stats.norm.pdf(0.5), within=1e-6)
    outside = one_input(
        lambda t: dist.Exponential(mean=t), lambda t, x: jnp.sqrt(x), jumps=lambda t, x: {"x": -t}
    )
    assert_grad(jg.estimate(outside, 1.0, key=KEY, n=10_000), np.sqrt(np.pi) / 4, within=0.003)


def test_a_level_far_in_the_tail_or_beside_large_numbers_keeps_its_term(precision):
    model = one_input(
        lambda t: dist.Exponential(mean=1.0),
        lambda t, x: t[0] - x < t[1],
        jumps=lambda t, x: {"x": t[0] - t[1]},
    )
    for top, level in [(30.0, 25.0), (5000.0, 0.25)]:
        grad = jg.estimate(model, np.array([top, top - level]), key=KEY, n=4, check=False).grad
        np.testing.assert_allclose(grad, np.exp(-level) * np.array([-1, 1]), rtol=1e-4)


@pytest.mark.parametrize(
    "method", [jg.Auto(), jg.SPA("left"), jg.APA()], ids=["Auto", "SPA", "APA"]
)
def test_a_coin_made_from_a_uniform_has_its_derivative_at_0_and_1(method):
    coin = jg.Simulator(lambda p, u: 3.0 * (u < p), (), jumps=lambda p, u: p, bounds=(0, 1))
    for p in (0, 1):
        assert jg.estimate(
            coin, p, key=KEY, n=16, method=method, check=False
        ).grad == pytest.approx(3)


LAWS = {
    "binomial": (lambda p: dist.Binomial(4, p), [0.3, 0.0, 1.0]),
    "poisson": (dist.Poisson, [2.5, 0.0]),
    "geometric": (dist.Geometric, [0.4, 1.0]),
    "negative binomial": (lambda p: dist.NegativeBinomial(2 + p, p), [0.4, 0.0]),
    "categorical": (lambda p: dist.Categorical([1 - p, 0.0, p]), [0.3, 0.0, 1.0]),
    "discrete": (lambda p: dist.Discrete([3 * p, 1.0, -p], [p / 2, 0.5, (1 - p) / 2]), [0.3, 0.0]),
    "empirical": (lambda p: dist.Empirical(jnp.array([1.0, 4.0, 2.0]) * p), [0.5]),
}


@pytest.mark.parametrize("name", slow_but(LAWS, "poisson", "categorical"))
def test_auto_is_unbiased_for_every_discrete_law_up_to_its_edges(name):
    law, thetas = LAWS[name]
    model = one_input(law, lambda p, x: x**2)
    truth = jax.jit(jax.grad(lambda p: law(p).variance + law(p).mean ** 2))
    for p in thetas:
        assert_grad(
            jg.estimate(model, p, key=KEY, n=10_000, check=False),
            truth(p),
            within=0.03 * abs(truth(p)),
        )


@pytest.mark.parametrize("size", [1, 12], ids=["forward", "reverse"])
@pytest.mark.slow
def test_a_full_pool_stays_unbiased_when_pairs_never_merge(size):
    walk = jg.Chain(
        inputs=lambda p, total: {"steps": dist.Bernoulli(p)},
        init=lambda p: 0.0,
        step=lambda p, total, x: (
            (moved := total + x["steps"] @ jnp.arange(1.0, size + 1)),
            moved**2,
        ),
        horizon=6,
    )

    def exact(p):
        t, weights = np.arange(1, 7), np.arange(1, size + 1)
        return (t * (weights**2 @ (p * (1 - p))) + (t * (weights @ p)) ** 2).mean()

    p = np.linspace(0.2, 0.7, size)
    truth = jax.grad(exact)(p)
    assert_grad(
        jg.estimate(walk, p, key=KEY, n=10_000, method=jg.DPA(slots=2), check=False),
        truth,
        within=0.05 * truth,
    )


@pytest.mark.heavy
@pytest.mark.slow
def test_the_inventory_gradient_with_a_variance_that_falls_as_the_horizon():
    scaled = []
    for horizon, n in [(100, 8192), (10_000, 512)]:
        stock = models.inventory_cost(horizon=horizon, warmup=20)
        est = jg.estimate(stock, stock.theta, key=KEY, n=n, check=False)
        assert_grad(est, {"s": -0.399261, "S": 0.050370}, within=0.006)
        scaled.append(est.grad_stderr["s"] ** 2 * n * horizon)
    assert 0.7 < scaled[1] / scaled[0] < 1.4


@pytest.mark.slow
@pytest.mark.parametrize(
    "method", [jg.Auto(), jg.SPA("left"), jg.APA()], ids=["Auto", "SPA", "APA"]
)
def test_moves_of_no_probability_may_lead_where_the_model_is_undefined(method):
    """A population between 0 and 2, whose probabilities and cost are invalid outside that range."""

    def probs(birth, size):
        up, down = birth * (2 - size), 0.3 * size
        return jnp.array([up, down, 1 - up - down])

    def exact(birth):
        up, down, stay = jax.vmap(probs, (None, 0), 1)(birth, jnp.arange(3))
        moves = jnp.diag(up[:-1], 1) + jnp.diag(down[1:], -1) + jnp.diag(stay)
        return sum(jnp.linalg.matrix_power(moves, t)[0] for t in range(6)) @ np.sqrt([0, 1, 2]) / 6

    chain = jg.Chain(
        inputs=lambda birth, size: {"move": dist.Categorical(probs(birth, size))},
        init=lambda birth: 0,
        step=lambda birth, size, x: (size + jnp.array([1, -1, 0])[x["move"]], jnp.sqrt(size)),
        horizon=6,
    )
    est = jg.estimate(chain, 0.2, key=KEY, n=20_000, method=method, check=False)
    assert_grad(est, jax.grad(exact)(0.2), within=0.04)


def test_wd_follows_a_moving_support_and_rpa_refuses_a_moving_atom():
    model = one_input(lambda t: dist.Uniform(0, t), lambda t, x: x > 1)
    assert_grad(jg.estimate(model, 2.0, key=KEY, n=4000, method=jg.WD()), 0.25, within=0.005)
    for case in (2, 3):
        with pytest.raises(jg.NotApplicableError, match="atom of 'x' moves"):
            jg.estimate(models.fu_hu(case, "law"), 0.3, key=KEY, n=10, method=jg.RPA())


def test_pairs_share_only_the_draws_that_ignore_the_state():
    def inputs(p, count):
        return {"coin": dist.Bernoulli(p), "prize": dist.Exponential(mean=1.0 + count)}

    model = jg.Chain(inputs, lambda p: 0, lambda p, count, x: (count + x["coin"], x["prize"]), 5)
    assert stateless_inputs(problem_of(model, 0.3)) == ("coin",)
    assert_grad(jg.estimate(model, 0.3, key=KEY, n=8192), 2, within=0.02)
