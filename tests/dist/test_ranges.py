"""Each law against SciPy, at parameters drawn over the whole range that it accepts."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpyro import distributions as numpyro
from scipy import special, stats

import jaxgrad as jg
from jaxgrad import dist
from jaxgrad.dist._saddle import stirling_error
from tests.helpers import KEY, assert_grad, assert_near, one_input, slow_but

DRAWS = 400
SHAPE, SCALE = (1e-3, 1e7, 1e-4, 1e9), (1e-8, 1e8, 1e-30, 1e30)  # in float32, then in float64

# name: (ours, SciPy's, each parameter's range)
CONTINUOUS = {
    "gamma": (
        lambda a, s: dist.Gamma(a, scale=s),
        lambda a, s: stats.gamma(a, scale=s),
        [(1e-3, 1e7, 1e-4, 1e5), SCALE],
    ),
    "beta": (dist.Beta, stats.beta, [SHAPE, SHAPE]),
    "exponential": (lambda m: dist.Exponential(mean=m), lambda m: stats.expon(scale=m), [SCALE]),
    "weibull": (
        lambda k, s: dist.Weibull(concentration=k, scale=s),
        lambda k, s: stats.weibull_min(k, scale=s),
        [(0.1, 1e4) * 2, SCALE],
    ),
    "pareto": (
        lambda a, s: dist.Pareto(alpha=a, scale=s),
        lambda a, s: stats.pareto(a, scale=s),
        [(0.3, 1e4) * 2, SCALE],
    ),
    "lognormal": (
        dist.LogNormal,
        lambda m, s: stats.lognorm(s, scale=np.exp(m)),
        [(1e-3, 20) * 2, (1e-3, 8) * 2],
    ),
    "normal": (lambda s: dist.Normal(0, s), lambda s: stats.norm(0, s), [SCALE]),
    "gumbel": (lambda s: dist.Gumbel(0, s), lambda s: stats.gumbel_r(0, s), [SCALE]),
    "logistic": (lambda s: dist.Logistic(0, s), lambda s: stats.logistic(0, s), [SCALE]),
    "cauchy": (lambda s: dist.Cauchy(0, s), lambda s: stats.cauchy(0, s), [SCALE]),
    "uniform": (lambda s: dist.Uniform(0, s), lambda s: stats.uniform(0, s), [SCALE]),
    "triangular": (
        lambda c, s: dist.Triangular(0, c * s, s),
        lambda c, s: stats.triang(c, 0, s),
        [(1e-3, 0.99) * 2, SCALE],
    ),
}
COUNTS = {
    "poisson": (dist.Poisson, stats.poisson, [(1e-6, 1e7, 1e-6, 1e5)]),
    "binomial": (dist.Binomial, stats.binom, [(1, 1e7, 1, 1e9), (1e-7, 0.9999) * 2]),
    "geometric": (dist.Geometric, stats.geom, [(1e-5, 0.99, 1e-9, 0.99)]),
    "negative binomial": (
        lambda r, q: dist.NegativeBinomial(r, 1 - q),
        lambda r, q: stats.nbinom(r, 1 - (1 - q.astype(jnp.zeros(()).dtype)).astype(float)),
        [(1e-3, 3e3) * 2, (1e-3, 0.999) * 2],
    ),
}


def sweep(ranges, precision):
    """Parameters and uniforms that both precisions hold exactly, with many far in each tail."""
    rng, wide = np.random.default_rng(0), 2 * (precision == "float64")
    parameters = [np.exp(rng.uniform(*np.log(r[wide : wide + 2]), DRAWS)) for r in ranges]
    u = np.round(
        stats.logistic.cdf(rng.uniform(-13, 13, DRAWS) * rng.choice([0.2, 1], DRAWS)) * 2**23
    )
    return [p.astype(np.float32).astype(float) for p in parameters], u / 2**23


def tail(law, x, u):
    return np.where(u < 0.5, law.cdf(x), law.sf(x))


def assert_close(ours, theirs, allowed, *parameters):
    bad = ~(np.abs(ours - theirs) <= allowed) & np.isfinite(theirs + allowed)
    assert np.isfinite(theirs + allowed).mean() > 0.5
    assert not bad.any(), np.column_stack([ours, theirs, allowed, *parameters])[bad][:8]


@pytest.mark.parametrize("name", slow_but(CONTINUOUS, "exponential"))
def test_quantile_tails_density_and_derivatives(name, precision):
    ours, theirs, ranges = CONTINUOUS[name]
    (parameters, u), eps = sweep(ranges, precision), np.finfo(precision).eps
    reference, close = theirs(*parameters), 3e-4 if precision == "float32" else 1e-6
    x = np.where(u < 0.5, reference.ppf(u), reference.isf(1 - u))
    x = np.where((np.abs(x) > 1e-25) & (np.abs(x) < 1e33), x, np.nan)  # else it is clipped
    x = np.where((name == "beta") & (x > 1 - 1e3 * eps), np.nan, x).astype(precision).astype(float)
    density, least = reference.pdf(x), np.minimum(u, 1 - u)
    rounding = 16 * eps * np.abs(x) * (1 + np.abs(np.log(np.abs(x))))

    @jax.jit
    def evaluate(*p):
        slopes = [
            jax.jvp(lambda q, i=i: ours(*p[:i], q, *p[i + 1 :]).icdf(u), (p[i],), (p[i],))[1]
            for i in range(len(p))
        ]
        law = ours(*p)
        return law.icdf(u), jnp.where(u < 0.5, law.cdf(x), law.sf(x)), law.log_prob(x), slopes

    quantile, tails, log_density, slopes = evaluate(*parameters)
    blur = close + rounding * density / least + 2 * eps / least  # as coarse as a uniform
    assert_close(quantile, x, blur * least / density, u, *parameters)
    assert_close(tails, tail(reference, x, u), blur * least, u, *parameters)
    assert_close(log_density, np.log(density), 10 * blur, u, *parameters)
    for i, slope in enumerate(slopes):
        step = 1e-4 / np.sqrt(1 + parameters[0] * (name in ("gamma", "beta")))
        up, down = (
            theirs(*parameters[:i], parameters[i] * (1 + s), *parameters[i + 1 :])
            for s in (step, -step)
        )
        moved = [np.where(u < 0.5, law.ppf(u), law.isf(1 - u)) for law in (up, down)]
        truth = (moved[0] - moved[1]) / (2 * step) + 0 * x
        allowed = (
            (1e-3 + 10 * blur) * np.abs(truth)
            + 10 * close * least / density
            + 1e-15 * np.abs(x) / step
        )
        assert_close(slope, truth, allowed, u, *parameters)


@pytest.mark.parametrize("name", COUNTS)
@pytest.mark.slow
def test_counts_masses_tails_and_derivatives(name, precision):
    ours, theirs, ranges = COUNTS[name]
    (parameters, u), eps = sweep(ranges, precision), np.finfo(precision).eps
    if name == "binomial":
        parameters[0] = np.round(parameters[0])
    reference = theirs(*parameters)
    k = reference.ppf(u)

    @jax.jit
    def evaluate(*p):
        law, (*rest, last) = ours(*p), p
        slope = jax.jvp(lambda q: ours(*rest, q).log_prob(k), (last,), (last,))[1]
        return law.icdf(u), jnp.where(u < 0.5, law.cdf(k), law.sf(k)), law.log_prob(k), slope

    drawn, tails, log_mass, score = map(np.asarray, evaluate(*parameters))
    blur = (1e-4 if precision == "float32" else 1e-7) + 16 * eps * np.sqrt(k)
    slack = blur * np.minimum(u, 1 - u)
    lower, upper = (reference.cdf(drawn - 1) - u, reference.cdf(drawn) - u)
    assert_close(np.clip(0, lower, upper), 0, slack + eps, u, *parameters)
    assert_close(
        tails,
        tail(reference, k, u),
        blur * tail(reference, k, u) + 16 * eps,
        u,
        *parameters,
    )
    assert_close(log_mass, reference.logpmf(k), blur + 1e-15 * parameters[0] * 100, u, *parameters)
    # In an exponential family, the score is the distance from the mean over the variance.
    last = parameters[-1]
    per_unit = {"poisson": 1, "binomial": 1 / (1 - last)}.get(name, -last / (1 - last))
    truth = (k - reference.mean()) * per_unit
    assert_close(
        score,
        truth,
        10 * blur * (np.abs(truth) + np.abs(per_unit) * reference.std()),
        u,
        *parameters,
    )


@pytest.mark.parametrize(
    ("law", "theta", "value", "slope"),
    [
        (lambda p: dist.Binomial(1e6, p), 1e-5, 10, 1e6),
        (dist.Poisson, 1e6, 1e6, 1),
        (lambda a: dist.Beta(a, 1e4), 0.01, 1e-6, 1e-4),
    ],
    ids=["binomial", "poisson", "beta"],
)
@pytest.mark.slow
def test_means_at_which_log_gammas_would_cancel(law, theta, value, slope):
    est = jg.estimate(one_input(law), theta, key=KEY, n=20_000, check=False)
    assert_near(est.value / value, est.value_stderr / value, 1, within=0.08)
    assert_near(est.grad / slope, est.grad_stderr / slope, 1, within=0.08)


@pytest.mark.parametrize(
    ("law", "theta", "output", "slope"),
    [
        (lambda a: dist.Beta(a, 0.02), 0.01, lambda a, x: x, 22.2222),
        (lambda a: dist.Gamma(a, scale=1.0), 0.01, lambda a, x: x > 1e-3, 5.945),
        (lambda k: dist.Weibull(concentration=k), 0.04, lambda k, x: x < 1e-3, -2.4540),
    ],
    ids=["beta", "gamma", "weibull"],
)
@pytest.mark.slow
def test_a_draw_that_underflows_keeps_its_score(law, theta, output, slope):
    est = jg.estimate(one_input(law, output), theta, key=KEY, n=40_000, method=jg.LR(), check=False)
    assert_grad(est, slope, within=abs(slope) / 20)


@pytest.mark.parametrize(
    "build",
    [
        lambda: dist.Poisson(1e8),
        lambda: dist.Binomial(1e9, 0.5),
        lambda: dist.Geometric(1e-8),
        lambda: dist.NegativeBinomial(1e7, 0.9),
        lambda: dist.Gamma(1e9, scale=1.0),
        lambda: dist.Beta(1e-5, 1.0),
    ],
)
def test_what_float32_cannot_hold_is_refused_with_the_remedy(build):
    with pytest.raises(ValueError, match="jax_enable_x64"):
        build()
    with jax.enable_x64(True):
        assert np.isfinite(build().mean)


def test_lr_sees_the_true_support_of_a_transformed_law():
    def shifted(t):
        shift = numpyro.transforms.AffineTransform(t, 1.0)
        return numpyro.TransformedDistribution(numpyro.Exponential(1.0), shift)

    with pytest.raises(jg.NotApplicableError, match="support of 'x' moves"):
        jg.estimate(one_input(shifted), 1.0, key=KEY, n=64, method=jg.LR())


def test_the_error_of_stirlings_formula_is_right_on_both_sides_of_its_switch(precision):
    a = jnp.geomspace(1e-6, 20, 200)
    x = np.asarray(a, float)
    truth = special.gammaln(x) - (x - 0.5) * np.log(x) + x - np.log(2 * np.pi) / 2
    tolerance = 1e-6 if precision == "float32" else 3e-14
    np.testing.assert_allclose(stirling_error(a), truth, rtol=tolerance, atol=tolerance)


@pytest.mark.slow
def test_the_slope_of_a_weibull_cdf_is_zero_where_its_power_overflows():
    def cdf(shape, scale, x):
        return dist.Weibull(concentration=shape, scale=scale).cdf(x)

    assert np.array(jax.grad(cdf, (0, 1, 2))(50.0, 1.0, 1e3)).tolist() == [0, 0, 0]


def test_a_huge_binomial_that_is_nearly_sure_keeps_the_fraction_of_its_mean():
    count, chance, u = 9_883_882, float(np.float32(0.99996686)), np.linspace(0.01, 0.99, 500)
    drawn = np.asarray(dist.Binomial(count, chance).icdf(u))
    assert (drawn != stats.binom(count, chance).ppf(u)).sum() <= 1
