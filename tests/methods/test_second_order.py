import jax
import pytest

import jaxgrad as jg
from jaxgrad import dist, models
from tests.helpers import KEY, assert_grad, assert_hessian, one_input

CURVATURE = 3.6350805473


@pytest.mark.heavy
@pytest.mark.parametrize(
    ("method", "within"),
    [(jg.Auto(), 0.05), (jg.LR(), 0.15), (jg.OverIPA(jg.LR()), 0.04), (jg.OverIPA(jg.FDC()), 0.05)],
    ids=["Auto", "LR", "LR over IPA", "FDC over IPA"],
)
@pytest.mark.slow
def test_the_second_derivative_of_the_queue(method, within):
    est = jg.estimate(models.mm1(), 0.5, key=KEY, n=300_000, order=2, method=method)
    assert_grad(est, 2.4633989, within=0.01)
    assert_hessian(est, CURVATURE, within=within)


@pytest.mark.heavy
@pytest.mark.slow
def test_the_spa_form_has_fus_variance():
    n = 300_000
    est = jg.estimate(
        models.mm1(kinks=True), 0.5, key=KEY, n=n, order=2, method=jg.OverIPA(jg.SPA("right"))
    )
    assert_hessian(est, CURVATURE, within=0.01)
    assert est.hessian_stderr**2 * n == pytest.approx(23.927, rel=0.03)


def test_the_kinks_of_a_queue_are_found():
    assert_hessian(
        jg.estimate(models.mm1(), 0.5, key=KEY, n=100_000, order=2), CURVATURE, within=0.02
    )


def test_differentiating_twice_through_a_kink_with_no_term_warns():
    with pytest.warns(jg.BiasWarning, match=r"has kinks in theta.*OverIPA\(FDC\(\)\)"):
        jg.estimate(
            models.mm1(horizon=3), 0.5, key=KEY, n=100, order=2, method=jg.OverIPA(jg.IPA())
        )


def test_lr_does_not_differentiate_a_pathwise_kink_twice():
    model = one_input(lambda k: dist.Normal(), lambda k, x: jax.nn.relu(x - k))
    assert_hessian(
        jg.estimate(model, 0.0, key=KEY, n=100_000, order=2, method=jg.LR()), 0.398942, within=0.02
    )


@pytest.mark.parametrize(
    ("build", "method"),
    [
        (models.european, jg.OverIPA(jg.LR())),
        (models.digital, jg.Auto()),
        (models.digital, jg.WD()),
    ],
)
@pytest.mark.slow
def test_black_scholes_greeks(build, method, x64):
    option = build()
    est = jg.estimate(option, option.theta, key=KEY, n=100_000, order=2, method=method, check=False)
    truth = jax.hessian(option.exact)(option.theta)
    assert_hessian(est, truth, within=0.5 * abs(truth["volatility"]["volatility"]))
    gamma = est.hessian["spot"]["spot"], est.hessian_stderr["spot"]["spot"]
    assert abs(gamma[0] - truth["spot"]["spot"]) < 4 * gamma[1] + 1e-6 < 0.2 * abs(gamma[0])
