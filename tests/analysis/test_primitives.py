"""The table of primitives is closed: what has no row is not proved, and the rows are true."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax, nn
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jax.scipy import special

import jaxgrad as jg
from jaxgrad import dist
from jaxgrad._analysis import ranges
from jaxgrad._ir import primitives
from jaxgrad.dist._far_tails import quantile_at_score
from tests.helpers import KEY, assert_grad, one_input

# Those of JAX's that no simulation meets as a function of floats, and that are left unproved.
LEFT_UNPROVED = """
after_all create_token custom_lin dce_sink empty2 get ragged_all_to_all stage swap
"""


def test_each_primitive_of_jax_has_a_row_or_is_known_to_have_none():
    public = {
        p.name
        for module in (lax, lax.linalg)
        for p in vars(module).values()
        if isinstance(p, Primitive)
    }
    assert public - set(primitives.PRIMITIVES) <= set(LEFT_UNPROVED.split())


def test_a_primitive_with_no_row_is_a_warning_under_jit():
    staircase = Primitive("staircase")
    staircase.def_abstract_eval(lambda x: x)
    ad.defjvp(staircase, lambda tangent, x: 0 * tangent)
    batching.defvectorized(staircase)
    mlir.register_lowering(staircase, mlir.lower_fun(jnp.floor, multiple_results=False))
    model = shifted(staircase.bind)
    with pytest.warns(jg.BiasWarning, match=r"test_primitives.py:\d+.*not proved continuous"):
        jax.make_jaxpr(lambda t: jg.estimate(model, t, key=KEY, n=4).grad)(0.3)


# The functions that are trusted without being opened, each of one number in its domain.
TRUSTED = {
    "ndtr": special.ndtr,
    "log_ndtr": special.log_ndtr,
    "ndtri": lambda x: special.ndtri(nn.sigmoid(x / 4)),
    "logit": lambda x: special.logit(nn.sigmoid(x / 4)),
    "logaddexp": lambda x: jnp.logaddexp(x, 0.3),
    "logaddexp2": lambda x: jnp.logaddexp2(0.3, x),
    "xlogy": lambda x: special.xlogy(x, 0.5 + x * x),
    "xlog1py": lambda x: special.xlog1py(x, x * x),
    "hypot": lambda x: jnp.hypot(x, x / 2),
    "sinc": jnp.sinc,
    "betaln": lambda x: special.betaln(0.5 + x * x, 9.0),
    "ldexp": lambda x: jnp.ldexp(x, 3),
    "quantile_at_score": lambda x: quantile_at_score(dist.Gamma(2.5, scale=1.0), x / 3),
    "det": lambda x: jnp.linalg.det(np.ones((4, 4)) + x * np.diag([1.0, 2, 0, -1])),
    "expm": lambda x: jax.scipy.linalg.expm(x * np.array([[0.0, 1], [-1, 0]]))[0, 1],
}


@pytest.mark.slow
@pytest.mark.parametrize("name", TRUSTED)
def test_a_trusted_function_changes_by_the_integral_of_its_slope(name, x64):
    x = np.linspace(-25, 25, 100_000)
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(TRUSTED[name])))(x)
    foreseen = (slopes[1:] + slopes[:-1]) / 2 * np.diff(x)
    np.testing.assert_allclose(np.diff(values), foreseen, rtol=1e-4, atol=1e-6)


def test_each_continuous_function_of_jax_in_the_table_is_tried():
    ours = {name for name in primitives.FUNCTIONS if name.endswith(("quantile", "position"))}
    deciding = {"slogdet", "frexp", "searchsorted", "interp"}
    assert set(primitives.FUNCTIONS) - ours - deciding - set(TRUSTED) == {
        "unit_exponential",
        "clamped",
    }


def triangle(x):
    return np.triu(np.ones((4, 4))) + (x - 1) * np.diag([1.0, 0, 0, 0])


def first_of_tridiagonal(x):
    """It is 1 / (2 x - 1)."""
    bands = jnp.array([0.0, 1, 0]), jnp.array([x, 2, 1]), jnp.array([1.0, 0, 0])
    return lax.linalg.tridiagonal_solve(*bands, jnp.ones((3, 1)))[0, 0]


# For each: a function of x = z + theta, and its mean's slope at 0.3, by quadrature.
HIDDEN_JUMPS = {
    "beside a kink": (lambda x: nn.elu(x) + (x > 0), 1.215),
    "digitize": (lambda x: jnp.digitize(jnp.clip(x, -1, 1), jnp.array([0.0, 1])), 0.694),
    "histogram": (
        lambda x: jnp.histogram(jnp.clip(x, -1, 1), jnp.array([0.0, 1, 2]))[0][1],
        0.312,
    ),
    "argsort": (lambda x: jnp.argsort(jnp.array([nn.relu(x), 0]))[0], 0.381),
    "arctan of a pole": (lambda x: jnp.arctan(1 / x), 0.556),
    "complex pole": (lambda x: jnp.tanh((1 / (1j * x)).imag), -0.519),
    "phase": (lambda x: ((x + 1j * x) / jnp.abs(x + 1j * x)).real + x, 1.539),
    "NaN on both sides": (lambda x: jnp.arcsin(x) > 0.2, 0.085),
    "clipped pole": (lambda x: jnp.clip(1 / x, -1, 1), 0.590),
    "hypot": (lambda x: x / jnp.hypot(x, 0) + x, 1.763),
    "standardize": (lambda x: nn.standardize(jnp.array([x, -x]), epsilon=0)[0] + x, 1.763),
    "isfinite": (lambda x: jnp.isfinite(jnp.log(x)), 0.381),
    "isnan": (lambda x: jnp.isnan(jnp.log1p(x)) + x, 0.829),
    "zero to a power": (lambda x: 0 ** nn.relu(x), -0.381),
    "frexp": (lambda x: jnp.frexp(jnp.exp(x))[1], 1.443),
    "slogdet": (lambda x: jnp.linalg.slogdet(triangle(x))[0], 0.763),
    "a test for definiteness": (
        lambda x: jnp.isnan(jnp.linalg.cholesky(jnp.array([[1, 0.5], [0.5, x]]))).any(),
        -0.3984,
    ),
    "tridiagonal pole": (lambda x: jnp.arctan(first_of_tridiagonal(x)), 0.3640),
    "a force": (jax.grad(nn.relu), 0.381),
    "a sorter": (
        lambda x: jnp.searchsorted(jnp.array([1.0, 0]), x, sorter=jnp.array([1, 0])),
        0.694,
    ),
}


def shifted(function):
    return one_input(lambda t: dist.Normal(), lambda t, z: function(z + t))


@pytest.mark.slow
@pytest.mark.parametrize("name", HIDDEN_JUMPS)
def test_a_jump_that_no_comparison_shows_has_its_term(name):
    function, slope = HIDDEN_JUMPS[name]
    est = jg.estimate(shifted(function), 0.3, key=KEY, n=8192)
    assert_grad(est, slope, within=0.03, truth_error=3e-4)


@pytest.mark.parametrize("function", [jnp.sqrt, jnp.log, lambda z: z**0.3])
def test_a_branch_cut_is_a_warning_under_jit(function):
    model = shifted(lambda x: function(lax.complex(-1.0, x)).imag)
    with pytest.warns(jg.BiasWarning, match="test_primitives.py"):
        jax.eval_shape(lambda t: jg.estimate(model, t, key=KEY, n=4), 0.3)


@pytest.mark.slow
def test_the_derivative_of_a_trusted_function_is_not_trusted_by_its_name():
    model = shifted(jax.grad(lambda x: jnp.hypot(x, 0)))
    assert "DPA" in jax.eval_shape(lambda t: jg.estimate(model, t, key=KEY, n=4), 0.3).method


@pytest.mark.slow
def test_a_slope_too_steep_to_sample_is_a_warning():
    with pytest.warns(jg.BiasWarning):
        jg.estimate(shifted(lambda x: jnp.exp(-1e9 * nn.relu(x)) + x), 0.3, key=KEY, n=8192)


def layer_norm(x):
    return (x - x.mean()) / jnp.sqrt(x.var() + 1e-5)


EVERYDAY = {
    "over a positive draw": lambda t, z, e: jnp.tanh(z[0] / (t * e[0])),
    "over a sum": lambda t, z, e: (t * e / (t * e).sum()).max(),
    "log and sqrt": lambda t, z, e: jnp.maximum(jnp.log(t * e), jnp.sqrt(t * t + e)),
    "normalising": lambda t, z, e: jnp.tanh((z + t) / jnp.linalg.norm(z + t)),
    "softmax": lambda t, z, e: nn.softmax(t * z).max() + nn.log_softmax(t * z),
    "layer norm": lambda t, z, e: nn.relu(layer_norm(z * t + e)),
    "cholesky": lambda t, z, e: jnp.linalg.cholesky(jnp.outer(z + t, z + t) + np.eye(3)),
    "a threshold after cholesky": lambda t, z, e: jnp.linalg.cholesky(jnp.diag(e + t)).sum() > z[0],
    "solve": lambda t, z, e: jnp.linalg.solve(jnp.outer(z + t, z + t) + np.eye(3), e),
    "a ratio that saturates": lambda t, z, e: jnp.minimum(t * e / (1 + t * e), 0.7),
    "gelu": lambda t, z, e: nn.gelu(t * z) + nn.silu(t * z) + nn.softplus(t * z),
}


@pytest.mark.parametrize("name", EVERYDAY)
def test_sound_everyday_code_draws_no_warning_under_jit(name):
    inputs = {"z": dist.Normal().expand(3), "e": dist.Exponential(mean=1.0).expand(3)}
    model = jg.Model(lambda t: inputs, lambda t, x: EVERYDAY[name](t, x["z"], x["e"]))
    est = jax.eval_shape(lambda t: jg.estimate(model, t, key=KEY, n=4), 0.5)
    assert "sampled" not in est.method


@pytest.mark.parametrize("exponent", [-65, -3, 2, 3, 64, 65, 100])
def test_the_range_of_a_power_holds_its_values(exponent):
    found, values = (
        ranges._power(ranges.Range(-2.0, -0.5), exponent),
        np.array([-2.0, -0.5]) ** exponent,
    )
    assert found.low <= values.min()
    assert values.max() <= found.high
