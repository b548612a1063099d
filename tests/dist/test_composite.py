"""Joint laws, mixtures and truncations: against SciPy, as inputs, and from other libraries."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as numpyro
import pytest
from jax.scipy.stats import norm
from scipy import stats

import jaxgrad as jg
from jaxgrad import dist
from jaxgrad.dist._foreign import as_distribution
from tests.helpers import KEY, assert_grad, one_input

COVARIANCE = np.array([[2.0, 0.6], [0.6, 1.0]])
SHARES = np.array([0.7, 2.0, 3.0])


def humps(p):
    return dist.Mixture(jnp.array([p, 1 - p]), [dist.Normal(-8, 1), dist.Exponential(mean=1 + p)])


@pytest.mark.slow
def test_joint_laws_match_scipy(x64):
    pairs = [
        (
            dist.MultivariateNormal([1, -1], COVARIANCE),
            stats.multivariate_normal([1, -1], COVARIANCE),
        ),
        (dist.Dirichlet(SHARES), stats.dirichlet(SHARES)),
    ]
    for ours, theirs in pairs:
        x = np.asarray(jax.jit(ours.icdf)(jax.random.uniform(KEY, (20_000, *ours.shape))))
        covariance = theirs.cov() if callable(theirs.cov) else theirs.cov
        np.testing.assert_allclose(np.cov(x.T), covariance, atol=0.04 * covariance.max())
        np.testing.assert_allclose(
            x.mean(0), ours.mean, atol=4 * (ours.variance.max() / 20_000) ** 0.5
        )
        np.testing.assert_allclose(ours.variance, np.diag(covariance))
        np.testing.assert_allclose(ours.log_prob(x[:3]), [theirs.logpdf(row) for row in x[:3]])
        assert ours.expand((4, *ours.shape)).icdf(jnp.full((4, *ours.shape), 0.3)).shape == (
            4,
            *ours.shape,
        )


@pytest.mark.slow
def test_a_mixture_has_its_quantile_density_and_moments(precision):
    u, law = np.array([1e-6, 0.1, 0.29, 0.31, 0.8, 1 - 2.0**-16]), humps(0.3)
    x, slopes = jax.jit(lambda p: jax.jvp(lambda p: humps(p).icdf(u), (p,), (1.0,)))(0.3)
    parts = [(0.3, stats.norm(-8)), (0.7, stats.expon(scale=1.3))]
    np.testing.assert_allclose(sum(w * part.cdf(x) for w, part in parts), u, rtol=1e-5)
    np.testing.assert_allclose(
        law.log_prob(x), np.log(sum(w * part.pdf(x) for w, part in parts)), rtol=1e-5
    )
    np.testing.assert_allclose(slopes[1], jax.grad(lambda p: norm.ppf(0.1 / p))(0.3), rtol=1e-4)
    np.testing.assert_allclose(
        [law.mean, law.variance], [-1.49, 0.3 * 65 + 0.7 * 3.38 - 1.49**2], rtol=1e-6
    )


# For each: the law at theta, a discontinuous output, its mean, and whether LR applies.
JUMPS = {
    "multivariate normal": (
        lambda t: dist.MultivariateNormal(jnp.array([t, 0]), t * COVARIANCE),
        lambda x: (x[0] > 1) + 1.0 * (x.sum() > 0),
        lambda t: norm.sf(1, t, jnp.sqrt(2 * t)) + norm.sf(0, t, jnp.sqrt(4.2 * t)),
        True,
    ),
    "mixture": (
        humps,
        lambda x: x / 4 + (x > 1),
        lambda t: (1 - 8 * t - t**2) / 4 + (1 - t) * jnp.exp(-1 / (1 + t)),
        True,
    ),
    "truncated": (
        lambda t: dist.Truncated(dist.Exponential(mean=t), high=3 * t + 1),
        lambda x: x < 1,
        lambda t: jnp.expm1(-1 / t) / jnp.expm1(-3 - 1 / t),
        False,
    ),
    "dirichlet": (
        lambda t: dist.Dirichlet(jnp.array([t, 0.5, 0.5])),
        lambda x: x[0] < 0.3,
        lambda t: 0.3**t,
        True,
    ),
    "student": (
        lambda t: dist.StudentT(2.0, t),
        lambda x: x > 0,
        lambda t: 0.5 + t / (2 * jnp.sqrt(2 + t**2)),
        True,
    ),
    "zero-inflated": (
        lambda t: dist.Mixture(jnp.array([t, 1 - t]), [dist.Discrete([0], [1]), dist.Geometric(t)]),
        lambda x: x == 2,
        lambda t: (1 - t) ** 2 * t,
        True,
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", JUMPS)
def test_jumps_are_found_through_it(name):
    law, output, mean, has_score = JUMPS[name]
    model, truth = one_input(law, lambda t, x: output(x)), jax.grad(mean)(0.6)
    for method in [jg.Auto(), jg.LR()][: 1 + has_score]:
        assert_grad(jg.estimate(model, 0.6, key=KEY, n=20_000, method=method), truth, within=0.04)
    if not has_score:
        with pytest.raises(jg.NotApplicableError, match="support"):
            jg.estimate(model, 0.6, key=KEY, n=10, method=jg.LR())


@pytest.mark.long
def test_a_law_may_depend_on_another_input_of_the_same_step():
    model = jg.Model(
        lambda t: {"rate": dist.Exponential(mean=t), "u": dist.Uniform()},
        lambda t, x: dist.Poisson(x["rate"]).icdf(x["u"]) ** 2,
    )
    assert_grad(jg.estimate(model, 2.0, key=KEY, n=20_000), 1 + 4 * 2.0, within=0.3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("make", "x"),
    [
        (lambda: numpyro.MultivariateNormal(jnp.ones(2), COVARIANCE).expand((3,)), np.ones((3, 2))),
        (lambda: numpyro.Dirichlet(SHARES), SHARES / SHARES.sum()),
        (lambda: numpyro.StudentT(3.0, 1.0, 2.0), 0.5),
        (lambda: numpyro.TruncatedNormal(1.0, 2.0, low=0.0), 0.5),
        (lambda: numpyro.TruncatedCauchy(1.0, 2.0, low=0.0, high=3.0), 0.5),
        (
            lambda: numpyro.MixtureSameFamily(
                numpyro.Categorical(SHARES / 5.7), numpyro.Normal(SHARES, 2.0)
            ),
            0.5,
        ),
        (
            lambda: numpyro.MixtureGeneral(
                numpyro.Categorical(logits=jnp.arange(2.0)), [numpyro.Normal(), numpyro.Laplace()]
            ),
            0.5,
        ),
    ],
)
def test_numpyro_has_counterparts(make, x):
    ours = as_distribution("x", theirs := make())
    assert ours.shape == np.shape(x)
    np.testing.assert_allclose(ours.log_prob(x), theirs.log_prob(x), rtol=1e-5)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: dist.MultivariateNormal(np.zeros(2), [[1, 2], [2, 1]]), "positive definite"),
        (lambda: dist.MultivariateNormal(np.zeros(3), COVARIANCE), "square matrix"),
        (lambda: dist.Dirichlet([0.01, 0.01]), "at least 0.2.*x64"),
        (lambda: dist.StudentT(0.1), "from 0.5"),
        (lambda: dist.Truncated(dist.Normal(), 2, 1), "from low to high"),
        (lambda: dist.Truncated(dist.Gamma(2, scale=1), 30), "clear of rounding"),
        (lambda: dist.Truncated(dist.Poisson(1), 2), "dist.Discrete"),
        (lambda: dist.Mixture([0.5, 0.5], [dist.Normal()]), "a law for each"),
    ],
)
def test_a_bad_parameter_is_named(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        make()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        *((lambda m=m: dist.Poisson(m), stats.poisson(m)) for m in (1e-3, 20.0, 150.0, 5000.0)),
        (lambda: dist.Binomial(50, 0.3), stats.binom(50, 0.3)),
        (lambda: dist.Binomial(40, 0.999), stats.binom(40, 0.999)),
        (lambda: dist.Binomial(10**5, 0.9), stats.binom(10**5, 0.9)),
        *(
            (lambda r=r, p=p: dist.NegativeBinomial(r, p), stats.nbinom(r, 1 - p))
            for r, p in [(0.5, 0.97), (50.0, 0.9), (2.0, 0.999), (1e5, 0.4)]
        ),
    ],
)
def test_count_laws_draw_what_scipy_does_whether_narrow_wide_or_long_tailed(ours, theirs, x64):
    law, u = ours(), np.append(np.linspace(0.001, 0.999, 997), [1e-9, 1 - 1e-9])
    counts = jax.jit(jax.vmap(law._draw))(u)
    np.testing.assert_array_equal(counts, theirs.ppf(u))
    beside = np.stack([counts - 1, counts, counts + 1])
    masses = jax.jit(jax.vmap(law._masses_around))(counts)
    np.testing.assert_allclose(masses, theirs.pmf(beside), rtol=1e-9)


@pytest.mark.parametrize(
    ("law", "shape"),
    [
        (lambda a: dist.Gamma(a, scale=1.0), 2.5),
        (lambda a: dist.Gamma(a, scale=1.0), 0.05),
        (lambda a: dist.Beta(a, 5.0), 2.0),
    ],
)
@pytest.mark.slow
def test_lanes_that_share_a_shape_draw_what_one_alone_does(law, shape, precision):
    def with_slope(u):
        return jax.jvp(lambda a: law(a).icdf(u), (shape,), (1.0,))

    u, rtol = jnp.linspace(1e-5, 1 - 1e-5, 1024), 2e-4 if precision == "float32" else 1e-8
    np.testing.assert_allclose(jax.jit(jax.vmap(with_slope))(u), jax.jit(with_slope)(u), rtol=rtol)


@pytest.mark.slow
def test_a_search_for_a_root_may_run_off_to_an_infinite_draw():
    model = one_input(lambda t: dist.Dirichlet([1.5, 2.0, 1.0]), lambda t, x: x[0] > t)
    truth = -stats.beta.pdf(0.3, 1.5, 3)
    assert_grad(jg.estimate(model, 0.3, key=KEY, n=8192), truth, within=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("count", [1, 2], ids=["gamma", "beta"])
def test_shapes_that_differ_between_lanes_give_scipys_quantiles_and_slopes(count):
    """A few are too small for the series, and are solved for."""
    rng, (ours, theirs) = (
        np.random.default_rng(0),
        [(dist.Gamma, stats.gamma), (dist.Beta, stats.beta)][count - 1],
    )
    shapes = np.exp(rng.uniform(np.log(0.3), np.log(3000), (2000, count))).astype(np.float32)
    u = stats.norm.cdf(rng.uniform(-4.5, 4.5, 2000)).astype(np.float32)

    def quantile(shapes, u):
        return ours(*shapes, **{"scale": 1.0} if count == 1 else {}).icdf(u)

    def exact(shapes):
        return theirs(*shapes.T).ppf(u.astype(float))

    x, slopes = jax.jit(jax.vmap(jax.value_and_grad(quantile)))(shapes, u)
    wide, spread = shapes.astype(float), theirs(*shapes.T.astype(float)).std()
    np.testing.assert_array_less(np.abs(x - exact(wide)), 1e-4 * spread + 3e-7 * x)
    for place, factor in enumerate(np.exp(1e-5 * np.eye(count))):
        change = (exact(wide * factor) - exact(wide / factor)) / 2e-5
        np.testing.assert_allclose(slopes[:, place] * wide[:, place], change, rtol=1e-3, atol=1e-7)
