import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxgrad._ir.fusion import computed_once


@pytest.mark.parametrize("x", [[-0.0, 1e-30, 3.0, np.inf, np.nan], [np.nan, 1.0], 2.5, []])
def test_it_changes_no_value(precision, x):
    x = np.asarray(x, precision)
    np.testing.assert_array_equal(jax.jit(computed_once)(x), x, strict=True)


def test_it_changes_no_derivative():
    def cube(x):
        return jax.vmap(computed_once)(x**2) @ x

    x = jnp.array([1.0, -2.0])
    np.testing.assert_array_equal(jax.jit(jax.hessian(cube))(x), np.diag(6 * x))


@pytest.mark.heavy
@pytest.mark.parametrize("uses", [1, 3])
def test_xla_keeps_the_work_before_it_in_a_loop_of_its_own(uses):
    def loops_that_floor(keep):
        def f(x):
            y = keep(jnp.floor(x))
            return [jnp.ceil(y * (k + 2)) for k in range(uses)]

        text = jax.jit(f).lower(jnp.ones(256)).compile().as_text()
        return [" ceil(" in part for part in text.split("\n\n") if " floor(" in part]

    if jax.default_backend() != "cpu":
        pytest.skip("Only a CPU needs the barrier.")
    assert loops_that_floor(computed_once) == [False]
    assert any(loops_that_floor(lambda y: y))
