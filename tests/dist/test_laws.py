import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jaxgrad import dist
from tests.helpers import slow_but

DATA = np.array([3.0, 1.0, 2.0, 2.0, 7.5])

# name: (ours, SciPy's, parameters)
CONTINUOUS = {
    "exponential": (lambda m: dist.Exponential(mean=m), lambda m: stats.expon(scale=m), [1.7]),
    "exponential by rate": (
        lambda r: dist.Exponential(rate=r),
        lambda r: stats.expon(scale=1 / r),
        [1.7],
    ),
    "uniform": (dist.Uniform, lambda a, b: stats.uniform(a, b - a), [-1.0, 2.5]),
    "normal": (dist.Normal, stats.norm, [0.3, 1.7]),
    "lognormal": (dist.LogNormal, lambda m, s: stats.lognorm(s, scale=np.exp(m)), [0.3, 0.6]),
    "gamma": (
        lambda a, s: dist.Gamma(a, scale=s),
        lambda a, s: stats.gamma(a, scale=s),
        [2.0, 1.5],
    ),
    "gamma, small shape": (
        lambda a, r: dist.Gamma(a, rate=r),
        lambda a, r: stats.gamma(a, scale=1 / r),
        [0.3, 1.5],
    ),
    "weibull": (
        lambda k, s: dist.Weibull(concentration=k, scale=s),
        lambda k, s: stats.weibull_min(k, scale=s),
        [0.8, 2.0],
    ),
    "pareto": (
        lambda a, s: dist.Pareto(alpha=a, scale=s),
        lambda a, s: stats.pareto(a, scale=s),
        [2.5, 1.3],
    ),
    "beta": (dist.Beta, stats.beta, [2.0, 5.0]),
    "beta, small shapes": (dist.Beta, stats.beta, [0.4, 0.7]),
    "triangular": (
        dist.Triangular,
        lambda a, c, b: stats.triang((c - a) / (b - a), a, b - a),
        [1.0, 2.0, 5.0],
    ),
    "gumbel": (dist.Gumbel, stats.gumbel_r, [0.3, 1.7]),
    "logistic": (dist.Logistic, stats.logistic, [0.3, 1.7]),
    "student": (dist.StudentT, stats.t, [3.5, 0.3, 1.7]),
    "truncated": (
        lambda m, a, b: dist.Truncated(dist.Normal(m, 2.0), a, b),
        lambda m, a, b: stats.truncnorm((a - m) / 2, (b - m) / 2, m, 2),
        [0.3, -1.0, 4.0],
    ),
    "truncated, in the tail": (
        lambda a: dist.Truncated(dist.Normal(), a),
        lambda a: stats.truncnorm(a, np.inf),
        [5.0],
    ),
    "cauchy": (dist.Cauchy, stats.cauchy, [0.3, 1.7]),
}
DISCRETE = {
    "bernoulli": (dist.Bernoulli, stats.bernoulli, [0.35]),
    "binomial": (lambda p: dist.Binomial(12, p), lambda p: stats.binom(12, p), [0.35]),
    "poisson": (dist.Poisson, stats.poisson, [3.7]),
    "poisson, large": (dist.Poisson, stats.poisson, [900.0]),
    "geometric": (dist.Geometric, stats.geom, [0.35]),
    "negative binomial": (dist.NegativeBinomial, lambda r, p: stats.nbinom(r, 1 - p), [2.5, 0.8]),
    "categorical": (
        lambda p: dist.Categorical([p, 0.5, 0.5 - p]),
        lambda p: stats.rv_discrete(values=([0, 1, 2], [p, 0.5, 0.5 - p])),
        [0.2],
    ),
    "discrete": (
        lambda p: dist.Discrete([-1, 2, 5], [p, 0.5, 0.5 - p]),
        lambda p: stats.rv_discrete(values=([-1, 2, 5], [p, 0.5, 0.5 - p])),
        [0.2],
    ),
    "empirical": (
        lambda _: dist.Empirical([3, 1, 2, 2, 7]),
        lambda _: stats.rv_discrete(values=([1, 2, 3, 7], [0.2, 0.4, 0.2, 0.2])),
        [1.0],
    ),
}
LAWS = CONTINUOUS | DISCRETE
EVERY_LAW = slow_but(LAWS, "exponential", "normal", "gamma", "weibull", "truncated", "categorical")
U = np.array([1e-9, 1e-3, 0.11, 0.37, 0.52, 0.83, 0.999, 1 - 1e-7])


def central(function, parameters, step=1e-6):
    shifts = step * np.eye(len(parameters))
    return np.stack([function(*parameters + s) - function(*parameters - s) for s in shifts], -1) / (
        2 * step
    )


@pytest.mark.slow
@pytest.mark.parametrize("name", EVERY_LAW)
def test_matches_scipy_in_values_and_derivatives(name, x64):
    ours, theirs, parameters = LAWS[name]
    parameters = np.array(parameters)
    reference = theirs(*parameters)
    x = reference.ppf(U)
    around = np.concatenate([x[1:-1], x[1:-1] + 0.25, [-1e3, 1e4]])

    def log_prob(*p):
        return theirs(*p).logpmf(x[1:-1]) if name in DISCRETE else theirs(*p).logpdf(x[1:-1])

    def evaluate(p):
        law = ours(*p)
        values = law.icdf(U) * 1.0, law.cdf(around), law.log_prob(x[1:-1])
        return values, (values, law.sf(around), law.mean, law.variance, law.support)

    slopes, (values, sf, mean, variance, support) = jax.jit(jax.jacfwd(evaluate, has_aux=True))(
        parameters
    )
    np.testing.assert_allclose(values[0], x, rtol=1e-7)
    np.testing.assert_allclose(values[1], reference.cdf(around), rtol=1e-9, atol=1e-14)
    np.testing.assert_allclose(sf, reference.sf(around), rtol=1e-9, atol=1e-14)
    np.testing.assert_allclose(values[2], log_prob(*parameters), rtol=1e-6)
    np.testing.assert_allclose([mean, variance], [reference.mean(), reference.var()], rtol=1e-9)
    np.testing.assert_allclose(support, reference.support())
    close = {"rtol": 1e-4, "atol": 1e-6}
    np.testing.assert_allclose(
        slopes[0][1:-1], central(lambda *p: theirs(*p).ppf(U[1:-1]), parameters), **close
    )
    np.testing.assert_allclose(
        slopes[1], central(lambda *p: theirs(*p).cdf(around), parameters), **close
    )
    np.testing.assert_allclose(slopes[2], central(log_prob, parameters), **close)


@pytest.mark.slow
@pytest.mark.parametrize("name", EVERY_LAW)
def test_the_extreme_uniforms_give_finite_values_and_derivatives(name, precision):
    ours, _, parameters = LAWS[name]
    edge = np.finfo(precision).epsneg

    def draws(p):
        law = ours(*p)
        x = law.icdf(jnp.array([edge, 1 - edge]))
        return (x * 1.0 + law.log_prob(jax.lax.stop_gradient(x)) * (name != "uniform")).sum()

    value, slopes = jax.jit(jax.value_and_grad(draws))(jnp.array(parameters))
    assert np.isfinite([value, *slopes]).all()


@pytest.mark.slow
def test_gamma_and_beta_quantiles_converge_over_a_wide_range_of_shapes(precision):
    shapes, u = (
        np.array([0.1, 0.5, 1, 3, 30, 300])[:, None],
        np.array([1e-3, 0.2, 0.5, 0.9, 0.9999]),
    )
    rtol = 1e-8 if precision == "float64" else 3e-3
    np.testing.assert_allclose(
        dist.Gamma(shapes, rate=1.0).icdf(u), stats.gamma(shapes).ppf(u), rtol=rtol
    )
    a, b = shapes[..., None], shapes
    np.testing.assert_allclose(
        dist.Beta(a, b).icdf(u), stats.beta(a, b).ppf(u), rtol=rtol, atol=1e-30
    )


def test_the_fast_logarithm_is_accurate_to_rounding(precision):
    u = np.concatenate([np.logspace(-30, -1, 300), np.linspace(0.1, 1, 5000)[:-1]]).astype(
        precision
    )
    draws = dist.Exponential(mean=1.0).icdf(u)
    np.testing.assert_allclose(draws, -np.log1p(-u.astype(float)), rtol=8 * np.finfo(precision).eps)
    assert dist.Exponential(mean=1.0).icdf(jnp.array([0.0, 1.0])).tolist() == [0, np.inf]


@pytest.mark.parametrize(
    "decomposition", ["standard", pytest.param("hahn-jordan", marks=pytest.mark.slow)]
)
@pytest.mark.parametrize(
    "name",
    [
        "exponential",
        "uniform",
        "normal",
        "lognormal",
        "gamma",
        "weibull",
        "pareto",
        *list(DISCRETE)[:3],
        "geometric",
        "negative binomial",
    ],
)
@pytest.mark.slow
def test_weak_derivatives_give_the_derivative_of_the_cdf(name, decomposition, x64):
    ours, theirs, parameters = LAWS[name]
    u, v = stats.qmc.Sobol(2, rng=0).random_base2(12).T + 2.0**-32
    x = theirs(*parameters).ppf([0.1, 0.4, 0.7, 0.95])

    @jax.jit
    def both_ways(law):
        true = jax.jacfwd(lambda law: law.cdf(x))(law)
        return [
            (
                c
                * (
                    1.0 * (plus(u, v) + 0 * u <= x[:, None]) - (minus(u, v) + 0 * u <= x[:, None])
                ).mean(1),
                getattr(true, p),
                c,
            )
            for p, (c, plus, minus) in law.weak_derivatives(decomposition).items()
        ]

    results = both_ways(ours(*parameters))
    assert results
    for weak, true, c in results:
        np.testing.assert_allclose(weak, true, atol=0.006 * abs(c))


def test_the_hahn_jordan_constant_of_the_exponential_is_the_smaller():
    law = dist.Exponential(mean=2.0)
    assert law.weak_derivatives()["scale"].c == 0.5
    assert law.weak_derivatives("hahn-jordan")["scale"].c == pytest.approx(0.5 / np.e)


@pytest.mark.slow
def test_parameters_broadcast_and_expand():
    law = dist.Normal(jnp.arange(3.0), 2.0).expand((2, 3))
    assert law.shape == law.icdf(0.3).shape == law.mean.shape == law.variance.shape == (2, 3)
    assert (
        dist.Categorical([[0.5, 0.5], [1.0, 0.0]]).expand((4, 2)).icdf(0.9).tolist() == [[1, 0]] * 4
    )
    assert dist.Empirical(DATA).expand(3).icdf(0.5).tolist() == [2.0] * 3
    with pytest.raises(ValueError, match=r"shape \(3,\) to \(2,\)"):
        dist.Normal(jnp.arange(3.0), 1.0).expand(2)


def test_an_outcome_of_no_probability_is_never_drawn():
    edge = np.finfo("float32").epsneg
    assert dist.Categorical([0, 0.1, 0.2, 0.7, 0]).icdf(jnp.array([edge, 1 - edge])).tolist() == [
        1,
        3,
    ]


@pytest.mark.parametrize(
    ("build", "error", "message"),
    [
        (
            lambda: dist.Exponential(mean=-1),
            ValueError,
            "mean must be positive and finite, but it is -1",
        ),
        (lambda: dist.Exponential(rate=0), ValueError, "rate must be positive"),
        (lambda: dist.Exponential(2.0), TypeError, "mean and rate by name only"),
        (dist.Exponential, TypeError, "exactly one of mean= and rate="),
        (lambda: dist.Gamma(2, scale=1, rate=1), TypeError, "exactly one of scale= and rate="),
        (lambda: dist.Normal(0, [1, np.nan]), ValueError, "scale must be positive.*nan"),
        (lambda: dist.Normal("a", 1), TypeError, "loc must be numeric"),
        (lambda: dist.Normal([0, 0], [1, 1, 1]), ValueError, "do not broadcast"),
        (lambda: dist.Uniform(2, 1), ValueError, "high must be above low"),
        (lambda: dist.Triangular(0, 3, 1), ValueError, "mode must be between"),
        (lambda: dist.Bernoulli(1.2), ValueError, "probs must be between 0 and 1"),
        (lambda: dist.Binomial(2.5, 0.5), ValueError, "whole number"),
        (lambda: dist.Categorical([0.5, 0.6]), ValueError, "sum of probs must be 1"),
        (lambda: dist.Discrete([1, 2, 3], [0.5, 0.5]), ValueError, "one entry for each outcome"),
        (lambda: dist.Empirical([]), ValueError, "one or more numbers"),
        (lambda: dist.Empirical([1, np.nan]), ValueError, "data must be finite"),
    ],
)
def test_a_bad_parameter_is_named(build, error, message):
    with pytest.raises(error, match=message):
        build()


@pytest.mark.slow
def test_the_incomplete_functions_are_accurate_for_shapes_up_to_ten_thousand(x64):
    shapes, u = np.logspace(-2, 4, 7)[:, None], np.array([1e-9, 0.01, 0.4, 0.5, 0.6, 0.9, 1 - 1e-6])
    for a in shapes:  # one at a time, since the largest shape sets the depth
        x = np.append(stats.gamma(a).ppf(u), a + np.array([3.99, 4.01]))
        law = dist.Gamma(a, scale=1.0)
        np.testing.assert_allclose(law.cdf(x), stats.gamma(a).cdf(x), rtol=1e-8)
        np.testing.assert_allclose(law.sf(x), stats.gamma(a).sf(x), rtol=1e-8)
        for b in shapes:
            x = np.append(stats.beta(a, b).ppf(u), (a + 1) / (a + b + 2)).clip(1e-300)
            np.testing.assert_allclose(dist.Beta(a, b).cdf(x), stats.beta(a, b).cdf(x), rtol=1e-8)


@pytest.mark.parametrize(
    ("ours", "theirs", "at", "x"),
    [
        (lambda a: dist.Gamma(a, scale=1.0), stats.gamma, 2.0, [2.0, 3.0, 4.5]),
        (dist.StudentT, stats.t, 10.0, [0.0, 1e-6, 1e-3, 10**0.5]),
        (lambda m: dist.StudentT(10.0, m), lambda m: stats.t(10.0, m), 1.0, [1.0]),
    ],
)
@pytest.mark.slow
def test_a_cdf_has_the_right_slope_where_its_formula_changes(ours, theirs, at, x, precision):
    slope = jax.jit(jax.jacfwd(lambda p: ours(p).cdf(np.array(x))))(at)
    truth = (theirs(at + 1e-4).cdf(x) - theirs(at - 1e-4).cdf(x)) / 2e-4
    np.testing.assert_allclose(slope, truth, rtol=1e-4, atol=1e-6)
