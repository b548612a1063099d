"""Each sampler of `jax.random` is seen as its law. These fail when JAX changes one."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax, random
from scipy import stats

import jaxgrad as jg
from jaxgrad import dist
from jaxgrad._forms.base import problem_of
from tests.helpers import KEY, assert_grad, assert_near, slow_but

PRIZES = np.array([1.0, 5.0, 2.0], np.float32)


def chances(t):
    return jnp.stack([t, 0.3 + 0 * t, 0.7 - t], -1)


# For each: a draw from a key at t, its law, and its mean.
LAWS = {
    "bernoulli": (random.bernoulli, dist.Bernoulli, lambda t: t),
    "precise bernoulli": (
        lambda k, t: random.bernoulli(k, t, mode="high"),
        dist.Bernoulli,
        lambda t: t,
    ),
    "categorical": (
        lambda k, t: random.categorical(k, jnp.log(chances(t)) + 1),
        dist.Categorical,
        lambda t: 1.7 - 2 * t,
    ),
    "an impossible category": (
        lambda k, t: random.categorical(k, jnp.log(jnp.array([t, 0, 1 - t]))),
        dist.Categorical,
        lambda t: 2 - 2 * t,
    ),
    "choice": (
        lambda k, t: random.choice(k, 3, p=2 * chances(t)),
        dist.Categorical,
        lambda t: 1.7 - 2 * t,
    ),
    "geometric": (random.geometric, dist.Geometric, lambda t: 1 / t),
    "poisson": (random.poisson, dist.Poisson, lambda t: t),
    "binomial": (lambda k, t: random.binomial(k, 7, t), dist.Binomial, lambda t: 7 * t),
    "gamma": (random.gamma, dist.Gamma, lambda t: t),
    "loggamma": (random.loggamma, dist.Gamma, jax.scipy.special.digamma),
    "beta": (lambda k, t: random.beta(k, t, 2.0), dist.Beta, lambda t: t / (t + 2)),
    "a law's own sample": (lambda k, t: dist.Poisson(t).sample(k), dist.Poisson, lambda t: t),
}
GRID = np.array([[0.2, 0.6], [0.3, 0.5]], np.float32)


def on_a_grid(draw):
    """Two nested `vmap`s, which move the axes about, and weights that tell the entries apart."""

    def fn(t, key):
        keys = random.split(key, (2, 2))
        return jax.vmap(jax.vmap(draw), (0, 1), 1)(keys, t * GRID) * np.array([[1, 2], [4, 8]])

    return fn


def law_types(model, theta):
    problem = problem_of(model, theta)
    return [problem.inspect(name, type) for name in problem.shapes]


@pytest.mark.parametrize("name", LAWS)
def test_a_sampler_becomes_its_law(name):
    draw, law, _ = LAWS[name]
    assert law in law_types(jg.Keyed(lambda t, key: draw(key, t)), 0.4)
    is_read = law in law_types(jg.Keyed(on_a_grid(draw)), 1.0)
    assert is_read == (name != "choice")  # under two vmaps, that one stays a formula of a uniform


@pytest.mark.parametrize("name", slow_but(LAWS, "an impossible category"))
def test_its_parameters_keep_their_places_under_vmap(name):
    draw, _, mean = LAWS[name]
    est = jg.estimate(jg.Keyed(on_a_grid(draw)), 1.0, key=KEY, n=8192, check=False)
    value, slope = jax.jvp(lambda t: mean(t * GRID) * np.array([[1, 2], [4, 8]]), (1.0,), (1.0,))
    assert_near(est.value, est.value_stderr, value, within=0.5)
    assert_grad(est, slope, within=0.6)


@pytest.mark.slow
def test_a_parameter_that_was_moved_before_its_vmap_keeps_its_place():
    def fn(t, key):
        def row(key, p):
            return random.binomial(key, jnp.array([1, 100]), p)

        return jax.vmap(row, (0, 1))(random.split(key), t * GRID)

    model = jg.Keyed(fn)
    drawn = jax.vmap(model, (None, 0))(1.0, random.uniform(KEY, (2048, *model.shape_at(1.0))))
    assert_near(drawn.mean(0), drawn.std(0) / 2048**0.5, GRID.T * [1, 100], within=0.2)


def precise_coins(p, key):
    def toss(_, key):
        return _, random.bernoulli(key, p, mode="high")

    return lax.scan(toss, 0, random.split(key, 5))[1].sum()


def force(t, key):
    return jax.grad(lambda high: random.uniform(key, minval=-1, maxval=high) ** 2)(t)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fn", "theta", "slope"),
    [
        (precise_coins, 0.3, 5),
        (lambda t, key: random.uniform(key, minval=t, maxval=1.0), 2.0, 1),
        (lambda t, key: random.uniform(key, minval=t, maxval=1.0), 0.5, 0.5),
        (force, 1.0, 2 / 3),
        (lambda t, key: t * random.randint(key, (), 2, 9), 1.0, 5),
        (lambda t, key: t * random.permutation(key, PRIZES)[0], 1.0, 8 / 3),
        (lambda p, key: random.bernoulli(key, p), 0.0, 1),
        (lambda p, key: random.bernoulli(key, p), 1.5, 0),
    ],
)
def test_the_samplers_keep_their_meaning_at_the_edges(fn, theta, slope):
    assert_grad(jg.estimate(jg.Keyed(fn), theta, key=KEY, n=4096), slope, within=0.05)


@pytest.mark.parametrize("method", [jg.LR(), jg.WD()], ids=repr)
@pytest.mark.parametrize(
    ("fn", "mean"),
    [
        (lambda t, k: 1 - t * random.normal(k) > 2, lambda t: jax.scipy.stats.norm.sf(1 / t)),
        (lambda t, k: -random.exponential(k) / t < -1, lambda t: jnp.exp(-t)),
        (lambda t, k: t**2 > random.uniform(k), lambda t: t**2),
        (lambda t, k: jnp.log(random.uniform(k)) > -t, lambda t: 1 - jnp.exp(-t)),
        (lambda t, k: dist.Pareto(scale=1.0, alpha=t).sample(k) > 2, lambda t: 2**-t),
    ],
)
@pytest.mark.slow
def test_scores_and_weak_derivatives_see_through_a_formula(fn, mean, method):
    est = jg.estimate(jg.Keyed(fn), 0.8, key=KEY, n=20_000, method=method)
    assert_grad(est, jax.grad(mean)(0.8), within=0.01)


@pytest.mark.slow
def test_a_law_samples_outside_a_model_too():
    law = dist.Normal(jnp.array([0.0, 10.0]), 2.0)
    draws = law.sample(KEY, 4096)
    assert draws.shape == (4096, 2)
    assert_near(draws.mean(0), draws.std(0) / 64, [0, 10], within=0.04)
    slope = jax.jit(jax.grad(lambda loc: dist.Normal(loc, 2.0).sample(KEY, (3,)).sum()))(1.0)
    assert slope == 3
    counts = jax.vmap(lambda key, rate: dist.Poisson(rate).sample(key))(
        random.split(KEY), PRIZES[:2]
    )
    assert counts.shape == (2,)
    assert dist.Dirichlet(PRIZES).sample(KEY, 5).sum(-1) == pytest.approx(np.ones(5))


@pytest.mark.slow
@pytest.mark.parametrize("sampler", [jax.random.gamma, jax.random.poisson])
def test_samplers_are_recognised_after_jax_traced_them_to_compile_another(sampler):
    def passes(theta, key):
        a, b, c = jax.random.split(key, 3)
        draws = jax.random.normal(a), jax.random.uniform(b), jax.random.exponential(c)
        return sum(1.0 * (draw > theta) for draw in draws)

    jax.clear_caches()
    jax.jit(sampler).lower(KEY, 2.0)
    est = jg.estimate(jg.Keyed(passes), 0.5, key=KEY, n=4096)
    assert_grad(est, -stats.norm.pdf(0.5) - 1 - np.exp(-0.5), within=0.02)
    assert "'normal at test_samplers.py" in est.method
