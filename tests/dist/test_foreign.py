import jax.numpy as jnp
import numpy as np
import pytest
from numpyro import distributions as numpyro

import jaxgrad as jg
from tests.helpers import KEY, assert_grad, one_input


class Rayleigh:
    def __init__(self, scale):
        self.scale = scale

    def icdf(self, u):
        return self.scale * jnp.sqrt(-2 * jnp.log1p(-u))


@pytest.mark.parametrize("method", [jg.Auto(), jg.LR()])
def test_a_numpyro_law_is_an_input(method):
    model = one_input(lambda rate: numpyro.Exponential(rate).expand((3,)), lambda rate, x: x.sum())
    assert_grad(jg.estimate(model, 2.0, key=KEY, n=20_000, method=method), -0.75, within=0.02)


def test_a_law_with_only_icdf_works_through_a_declared_jump():
    model = one_input(Rayleigh, lambda s, x: x + (x > 1), jumps=lambda s, x: {"x": 1.0})
    truth = np.sqrt(np.pi / 2) + np.exp(-1 / 8) / 8
    assert_grad(jg.estimate(model, 2.0, key=KEY, n=20_000), truth, within=0.01)
    with pytest.raises(jg.NotApplicableError, match="'x' has no log_prob"):
        jg.estimate(model, 2.0, key=KEY, n=10, method=jg.LR())


def test_lr_refuses_a_numpyro_law_whose_support_moves():
    with pytest.raises(jg.NotApplicableError, match="support of 'x' moves"):
        jg.estimate(
            one_input(lambda t: numpyro.Uniform(0.0, t)), 1.0, key=KEY, n=10, method=jg.LR()
        )


@pytest.mark.parametrize(
    "law", [lambda t: t, numpyro.Poisson, lambda t: numpyro.VonMises(0.0, 1.0)]
)
def test_what_cannot_be_drawn_by_inversion_is_refused(law):
    with pytest.raises(TypeError, match=r"Input 'x' .*jaxgrad\.dist"):
        jg.estimate(one_input(law), 1.0, key=KEY, n=10)


def test_a_law_may_call_its_icdf_quantile_as_tfp_does():
    class Shifted:
        def __init__(self, loc):
            self.quantile = lambda u: loc + u

    assert_grad(
        jg.estimate(one_input(Shifted, lambda t, x: x > 1), 0.5, key=KEY, n=8), 1, within=1e-5
    )


@pytest.mark.parametrize("law", [numpyro.Normal, numpyro.Logistic, numpyro.Gumbel, numpyro.Laplace])
@pytest.mark.slow
def test_lr_takes_no_endless_tail_for_an_end_that_moves(law):
    est = jg.estimate(one_input(lambda t: law(t, 1.0)), 1.0, key=KEY, n=4096, method=jg.LR())
    assert_grad(est, 1, within=0.05)
