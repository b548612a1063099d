"""The special functions: their errors in units in the last place, and their values at the edges."""

import functools
import re
from pathlib import Path

import jax
import mpmath
import numpy as np
import pytest
from jax import lax
from scipy import special

from jaxgrad.dist._normal_quantile import normal_quantile
from tests.native.oracle import by_xla, natively

COUNT = 400
MANUAL = Path(__file__).parents[2] / "docs" / "kernel.md"


def between(low, high):
    return np.random.default_rng(0).uniform(low, high, COUNT)


def sizes(low, high):
    return 10 ** between(low, high)


def both_signs(x):
    return np.concatenate([x, -x])


WIDE = np.concatenate([both_signs(sizes(-20, 1.9)), between(-3, 3)])
POSITIVE = np.concatenate([sizes(-30, 30), between(0, 12)])
WITHIN_ONE = both_signs(np.concatenate([sizes(-20, 0), between(0, 1), 1 - sizes(-7, -1)]))
ANGLES = np.concatenate([WIDE, between(-5000, 5000), sizes(3, 9), np.arange(1, 400) * np.pi / 2])

# Each primitive, with the true function and the points at which it is tried.
FUNCTIONS = {
    "exp": (mpmath.exp, WIDE),
    "exp2": (lambda x: 2**x, WIDE),
    "expm1": (mpmath.expm1, WIDE),
    "log": (mpmath.log, POSITIVE),
    "log1p": (mpmath.log1p, np.concatenate([POSITIVE, WITHIN_ONE])),
    "rsqrt": (lambda x: x**-0.5, POSITIVE),
    "logistic": (mpmath.sigmoid, WIDE),
    "sin": (mpmath.sin, ANGLES),
    "cos": (mpmath.cos, ANGLES),
    "tan": (mpmath.tan, ANGLES),
    "atan": (mpmath.atan, both_signs(POSITIVE)),
    "asin": (mpmath.asin, WITHIN_ONE),
    "acos": (mpmath.acos, WITHIN_ONE),
    "sinh": (mpmath.sinh, WIDE),
    "cosh": (mpmath.cosh, WIDE),
    "tanh": (mpmath.tanh, WIDE),
    "asinh": (mpmath.asinh, both_signs(POSITIVE)),
    "acosh": (mpmath.acosh, 1 + POSITIVE),
    "atanh": (mpmath.atanh, WITHIN_ONE),
    "cbrt": (mpmath.cbrt, POSITIVE),
    "erf": (mpmath.erf, WIDE),
    "erfc": (mpmath.erfc, np.concatenate([WIDE, between(0, 9), between(9, 26)])),
    "erf_inv": (mpmath.erfinv, np.concatenate([WITHIN_ONE[::4], 1 - sizes(-15, -7)[::4]])),
    "lgamma": (mpmath.loggamma, POSITIVE),
    "digamma": (mpmath.digamma, POSITIVE[np.abs(POSITIVE - 1.7) > 0.7]),  # away from its zero
    "bessel_i0e": (lambda x: mpmath.besseli(0, x) * mpmath.exp(-abs(x)), WIDE[::4]),
    "bessel_i1e": (lambda x: mpmath.besseli(1, x) * mpmath.exp(-abs(x)), WIDE[::4]),
}
EDGES = [np.nan, *both_signs(np.array([0, 0.5, 1, 2, 3, 2.5, 200, 1000, 1e30, np.inf]))]


@functools.cache
def stated_errors():
    """Reads the manual's table, whose rows have some names and then a bound for each precision."""
    rows = re.findall(r"(?m)^\| (`.*?) \| (\d+) \| (\d+) \|$", MANUAL.read_text())
    return {
        name: {"float32": int(single), "float64": int(double)}
        for names, single, double in rows
        for name in re.findall(r"`(\w+)`", names)
    }


def largest_error(function, truth, *points):
    """In units in the last place, where the result is a normal number."""
    found, info = natively(function, *points), np.finfo(points[0].dtype)
    with mpmath.workdps(40):
        exact = [truth(*(mpmath.mpf(float(x)) for x in row)) for row in zip(*points, strict=True)]
        return max(
            abs(float(ours) - true) / float(np.spacing(info.dtype.type(abs(true))))
            for ours, true in zip(found, exact, strict=True)
            if 100 * info.tiny < abs(true) < info.max
        )


@pytest.mark.slow
@pytest.mark.parametrize("name", FUNCTIONS)
def test_the_error_is_within_what_the_manual_states(name, precision):
    truth, points = FUNCTIONS[name]
    error = largest_error(getattr(lax, name), truth, points.astype(precision))
    assert error <= stated_errors()[name][precision], float(error)


def test_the_error_of_a_power(precision):
    x, y = POSITIVE.astype(precision), np.random.default_rng(1).uniform(-4, 4, len(POSITIVE))
    error = largest_error(lax.pow, mpmath.power, x, y.astype(precision))
    assert error <= stated_errors()["pow"][precision], float(error)
    near_one, huge = (1 - sizes(-6, -2)).astype(precision), np.full(COUNT, 300, precision)
    assert (
        largest_error(lax.pow, mpmath.power, near_one, huge)
        <= 2 * stated_errors()["pow"][precision]
    )


@pytest.mark.slow
def test_the_error_of_the_normal_quantile(precision):
    def truth(u):
        return mpmath.findroot(lambda z: mpmath.log(mpmath.ncdf(z) / u), special.ndtri(float(u)))

    u = np.concatenate([between(0, 1), sizes(-30, -1)[::4], 1 - sizes(-7, -1)[::4]]).astype(
        precision
    )
    assert largest_error(normal_quantile, truth, u) <= stated_errors()["normal_quantile"][precision]
    ends = np.array([0, 0.5, 1, np.nan], precision)
    np.testing.assert_array_equal(natively(normal_quantile, ends), [-np.inf, 0, np.inf, np.nan])


def test_a_users_function_is_not_taken_for_the_librarys():
    @jax.jit
    def normal_quantile(u):
        return 2 * u

    assert natively(normal_quantile, np.float32([0.25])) == [0.5]


def assert_alike(found, expected, name):
    np.testing.assert_allclose(found, expected, rtol=2e-4, atol=2e-6, err_msg=name)


@pytest.mark.slow
def test_the_edges_of_each_domain_are_as_in_xla(precision):
    def every(x):
        return {name: getattr(lax, name)(x) for name in FUNCTIONS}

    x = np.array(EDGES, precision)
    found, expected = natively(every, x), by_xla(every, x)
    expected["digamma"] = np.where(
        x == 0, -np.copysign(np.inf, x), expected["digamma"]
    )  # older XLA has NaN
    for name in FUNCTIONS:
        assert_alike(found[name], expected[name], name)
        is_zero = (x == 0) & (expected[name] == 0)
        assert np.signbit(found[name][is_zero]).tolist() == np.signbit(x[is_zero]).tolist(), name


@pytest.mark.slow
@pytest.mark.parametrize("name", ["pow", "atan2", "igamma", "igammac", "betainc"])
def test_the_edges_of_a_function_of_several_numbers_are_as_in_xla(name, precision):
    edges = EDGES if name in ("pow", "atan2") else [np.nan, -1, 0, 0.3, 1, 2.5, 20, np.inf]
    points = [
        x.ravel().astype(precision) for x in np.meshgrid(*[edges] * (2 + (name == "betainc")))
    ]
    if "gamma" in name:  # XLA's versions disagree at an infinite shape
        points = [x[points[0] != np.inf] for x in points]
    function = getattr(lax, name)
    assert_alike(natively(function, *points), by_xla(function, *points), name)
