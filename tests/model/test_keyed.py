import jax
import pytest

import jaxgrad as jg
from tests.helpers import KEY, assert_grad


def test_each_replication_has_a_key_of_its_own(precision):
    def fn(theta, key):
        first, second = jax.random.split(key)
        return (theta + jax.random.normal(first)) ** 2 + jax.random.gamma(second, theta)

    model = jg.Keyed(fn)
    assert_grad(jg.estimate(model, 1.0, key=KEY, n=8192), 3, within=0.03)
    assert model(1.0, jg.uniforms(model, 1.0, key=KEY)) == pytest.approx(
        float(jg.estimate(model, 1.0, key=KEY, n=1).value), rel=1e-4
    )


@pytest.mark.parametrize(
    "fn",
    [
        lambda p, key: jax.random.bernoulli(key, p),
        lambda p, key: jax.random.poisson(key, p),
        lambda p, key: jax.nn.relu(p + jax.random.normal(key)) == 0,
    ],
)
def test_a_decision_from_a_keyed_draw_is_a_warning(fn):
    with pytest.warns(jg.BiasWarning, match=r"test_keyed.py.*jax\.random.*FDC"):
        jax.make_jaxpr(jax.grad(jg.expectation(jg.Keyed(fn))))(0.5, KEY)
