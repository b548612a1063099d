"""TFP's laws. Only its nightly build runs on this JAX, so these are kept out of CI."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxgrad as jg
from jaxgrad.dist._foreign import as_distribution
from tests.helpers import KEY, assert_grad, one_input

pytestmark = [pytest.mark.long, pytest.mark.filterwarnings("ignore::DeprecationWarning")]

PAIR, TRIL = np.float32([0.4, 0.6]), np.float32([[1, 0], [0.5, 2]])


@pytest.fixture
def tfd():
    from tensorflow_probability.substrates.jax import distributions

    return distributions


@pytest.mark.parametrize(
    ("make", "x"),
    [
        (lambda d: d.MultivariateNormalTriL(scale_tril=TRIL), PAIR),
        (lambda d: d.MultivariateNormalDiag(PAIR, 2 * PAIR), -PAIR),
        (lambda d: d.MultivariateNormalFullCovariance(PAIR, TRIL @ TRIL.T), -PAIR),
        (lambda d: d.Dirichlet(5 * PAIR), PAIR),
        (lambda d: d.StudentT(4.0, 1.0, 2.0), 0.5),
        (lambda d: d.TruncatedNormal(1.0, 2.0, 0.0, 3.0), 0.5),
        (lambda d: d.TruncatedCauchy(1.0, 2.0, 0.0, 3.0), 0.5),
        (lambda d: d.MixtureSameFamily(d.Categorical(PAIR), d.Gamma(2.0, log_rate=PAIR)), 0.5),
        (lambda d: d.Mixture(d.Categorical(probs=PAIR), [d.Normal(0, 1), d.Exponential(2)]), 0.5),
        (lambda d: d.Independent(d.StudentT(4.0, PAIR, 2.0), 1), PAIR),
        (lambda d: d.Independent(d.Normal(PAIR, 2.0), 1), PAIR),
        (lambda d: d.Sample(d.Normal(1.0, 2.0), 2), PAIR),
    ],
)
def test_a_law_keeps_its_shape_and_density(tfd, make, x):
    ours = as_distribution("x", theirs := make(tfd))
    assert ours.shape == np.shape(x)
    np.testing.assert_allclose(jnp.sum(ours.log_prob(x)), theirs.log_prob(x), rtol=1e-5)


def test_a_jump_is_found_through_a_quantile(tfd):
    model = one_input(lambda t: tfd.Normal(t, 1.0), lambda t, x: x > 1)
    assert_grad(jg.estimate(model, 0.5, key=KEY, n=64), stats.norm.pdf(0.5), within=1e-5)


def test_a_beta_has_the_right_slope_in_its_shape(tfd):
    model = one_input(lambda t: tfd.Beta(t, 2.0))
    assert_grad(jg.estimate(model, 2.0, key=KEY, n=200_000), 1 / 8, within=1e-4)
