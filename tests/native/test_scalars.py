"""Each entrywise primitive, at every combination of awkward numbers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from tests.native.oracle import assert_agree, by_xla, natively

FLOATS, INTEGERS = ["float32", "float64"], ["int8", "uint16", "int32", "uint32", "int64", "uint64"]


def awkward(dtype):
    dtype = np.dtype(dtype)
    if dtype.kind == "b":
        return np.array([False, True])
    if dtype.kind == "f":
        sizes = [0, 0.5, 1, 1.5, 2.5, 3, 0.49999997, 300, 2.0**31, 2.0**32, 2.0**63, 1e30, np.inf]
        return np.array([np.nan, *sizes, *(-float(x) for x in sizes)], dtype)
    info = np.iinfo(dtype)
    numbers = [0, 1, 2, 7, info.bits - 1, info.bits, 100, info.max, info.max // 3, info.min, -1, -7]
    return np.array([x for x in numbers if x >= info.min], dtype)


def grid(dtype, arity):
    return [x.ravel() for x in np.meshgrid(*[awkward(dtype)] * arity, indexing="ij")]


def named(names):
    return [getattr(lax, name) for name in names.split()]


ANY = named("eq ne lt le gt ge max min")
NUMBERS = named("add sub mul div rem")
SHIFTS = named("shift_left shift_right_logical shift_right_arithmetic mulhi")
LOGIC = named("bitwise_and bitwise_or bitwise_xor")


def binary(dtype):
    kind = np.dtype(dtype).kind
    return ANY + {"b": LOGIC, "f": [*NUMBERS, lax.nextafter]}.get(kind, NUMBERS + SHIFTS + LOGIC)


def unary(dtype):
    if dtype == "bool":
        return [lax.bitwise_not]
    common = [*named("neg sign square"), *(lambda x, n=n: lax.integer_pow(x, n) for n in (0, 1, 3))]
    if dtype in FLOATS:
        rounds = [lambda x, how=how: lax.round(x, how) for how in lax.RoundingMethod]
        return common + rounds + named("abs floor ceil sqrt is_finite reciprocal")
    return common + named("bitwise_not clz population_count" + " abs" * (dtype[0] == "i"))


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("dtype", ["bool", *INTEGERS, *FLOATS])
class TestEveryType:
    def test_unary_operations(self, dtype):
        def function(x):
            return [f(x) for f in unary(dtype)]

        assert_agree(natively(function, awkward(dtype)), by_xla(function, awkward(dtype)))

    @pytest.mark.slow
    def test_binary_operations(self, dtype):
        def function(x, y):
            return [f(x, y) for f in binary(dtype)]

        assert_agree(natively(function, *grid(dtype, 2)), by_xla(function, *grid(dtype, 2)))

    @pytest.mark.slow
    def test_constant_operands_are_folded_to_the_same_numbers(self, dtype):
        """Adding 0 is dropped, as XLA drops it, so the sign of a zero sum is not compared."""
        numbers, functions = awkward(dtype), binary(dtype)
        expected = by_xla(lambda x, y: [f(x, y) for f in functions], *grid(dtype, 2))
        tables = np.reshape([np.float64(x) for x in expected], (len(functions), len(numbers), -1))
        for place in range(0, len(numbers), 3):
            constant = numbers[place]

            def with_constant(x, c=constant):
                return [(f(c, x), f(x, c), f(c, numbers[-1])) for f in functions]

            for table, found in zip(tables, natively(with_constant, numbers), strict=True):
                np.testing.assert_array_equal(np.float64(found[0]), table[place])
                np.testing.assert_array_equal(np.float64(found[1]), table[:, place])
                np.testing.assert_array_equal(np.float64(found[2]), table[place, -1])

    @pytest.mark.slow
    def test_conversions(self, dtype):
        def function(x):
            return [lax.convert_element_type(x, new) for new in ["bool", *INTEGERS, *FLOATS]]

        assert_agree(natively(function, awkward(dtype)), by_xla(function, awkward(dtype)))


@pytest.mark.slow
@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("dtype", ["int32", "uint64", "float32", "float64"])
def test_choices_and_bits(dtype):
    def function(a, b, c):
        which = jnp.argmax(jnp.stack([a, b, c]))
        pieces = lax.bitcast_convert_type(a, np.uint8)
        return (
            lax.clamp(a, b, c),
            lax.select(a < b, b, c),
            lax.select_n(which, c, a, b),
            pieces,
            lax.bitcast_convert_type(pieces[::-1], f"int{8 * a.itemsize}"),
            jnp.searchsorted(jnp.sort(jnp.stack([a, b])), c),
            jnp.searchsorted(jnp.sort(jnp.stack([a, b])), c, side="right"),
        )

    assert_agree(natively(function, *grid(dtype, 3)), by_xla(function, *grid(dtype, 3)))


@pytest.mark.parametrize("constant", [0.0, -0.0, 2.0, np.inf, -np.inf, np.nan])
def test_extremes_with_a_constant_keep_nan_and_the_sign_of_zero(constant):
    x = awkward("float32")
    found = natively(lambda x: [f(x, np.float32(constant)) for f in (lax.min, lax.max)], x)
    assert_agree(
        found, by_xla(lambda x, y: [lax.min(x, y), lax.max(x, y)], x, np.full_like(x, constant))
    )


def test_one_literal_can_have_two_types(x64):
    def function(x):
        return jnp.maximum(x.astype(np.float32), 0.5), jnp.maximum(x, 0.5)

    assert_agree(natively(function, awkward("float64")), by_xla(function, awkward("float64")))


def test_polynomials_and_their_derivatives():
    def function(x):
        return jax.value_and_grad(lambda x: jnp.tanh(jnp.polyval(jnp.array([0.5, -1, 0]), x)))(x)

    x = np.linspace(-2, 2, 65)
    value = np.tanh(0.5 * x**2 - x)
    exact = [np.float32(y) for y in (value, (x - 1) * (1 - value**2))]
    assert_agree(natively(function, np.float32(x)), exact, roundings=8)
