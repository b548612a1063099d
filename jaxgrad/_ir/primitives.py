"""The one table of what is known of each operation. What has no row is not proved continuous.

An operation is *smooth*, *kinked* (continuous, but with corners), *deciding* (it has guards) or
*unproved*. Any but the last may also be singular at its `poles`, or give NaN outside its `domain`.
The other columns tell the analyses how a result follows from its operands.

JAX's own functions are opened, and judged by the primitives that they use. The few in `FUNCTIONS`
are not, because they choose among several formulas for one continuous function, which no algebra
could prove. They are recognised by their place in JAX's source, and a test checks the values
of each.
"""

import math
from collections.abc import Callable
from typing import Literal, NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy import special

from jaxgrad._ir import guards
from jaxgrad._ir.guards import Guard, Guards, always
from jaxgrad._ir.location import Location
from jaxgrad._ir.program import Node, Value

Interval = tuple[float, float]
Continuity = Literal["smooth", "kinked", "deciding", "unproved"]
Pattern = Literal["entrywise", "moves", "adds", "reduces", "accumulates", "contracts", "mixes"]
Effect = Literal[
    "copy", "sum", "product", "quotient", "power", "extreme", "choice", "quantile",
    "exponential", "logarithmic", "monotone", "smooth", "unknown",
]  # fmt: skip

LINE, HALF_LINE = (-math.inf, math.inf), (0.0, math.inf)
_UNIT, _WITHIN_ONE, _ABOVE_MINUS_ONE = (0.0, 1.0), (-1.0, 1.0), (-1.0, math.inf)
_WITHIN_PI = (-math.pi, math.pi)


class Row(NamedTuple):
    """A row of the table says what is known of one operation.

    Attributes:
        pattern: Which entries of the operands an entry of the result reads.
        effect: How it follows from them. The three before "smooth" are strictly monotone.
        numpy: The same function of numbers, for constants and intervals.
        guards: Those of its decisions.
        poles: Guards that are zero where it is infinite, or has no limit.
        domain: For each operand, the interval outside which it gives NaN.
        edges: Guards that are negative where it gives NaN, if no interval tells that.
        image: An interval that holds every result.
        indices: For an operation that moves entries or adds to them, the operands that say where.
        permutes: Whether each result has the entries of its operand, in another order.
        saturates: Whether it can turn an infinite operand into a finite result.
        keeps_zero: Whether its result is zero only where its operand is.
        is_steep: Whether its slope is infinite at a point where its value is finite.
        is_flat: Whether it gives floats whose derivative is zero.
        is_random: Whether it draws from a key.
        is_foreign: Whether it runs code outside JAX, which has no derivative.
    """

    continuity: Continuity
    pattern: Pattern = "mixes"
    effect: Effect = "unknown"
    numpy: Callable[..., np.ndarray] | None = None
    guards: Guards = always()
    poles: Guards = always()
    domain: tuple[Interval, ...] = ()
    edges: Guards = always()
    image: Interval = LINE
    indices: slice = slice(0)
    permutes: bool = False
    saturates: bool = False
    keeps_zero: bool = False
    is_steep: bool = False
    is_flat: bool = False
    is_random: bool = False
    is_foreign: bool = False

    @property
    def is_monotone(self) -> bool:
        return self.effect in ("exponential", "logarithmic", "monotone")

    @property
    def picks_entries(self) -> bool:
        """Tell whether the operation reads or replaces the entries that some indices name."""
        return self.pattern == "moves" and self.indices != slice(0)


def _each(names: str, row: Row) -> dict[str, Row]:
    return dict.fromkeys(names.split(), row)


def _smooth(effect: Effect = "smooth", numpy: Callable | None = None, **columns: object) -> Row:
    return Row("smooth", "entrywise", effect, numpy)._replace(**columns)  # type: ignore[arg-type]


def _monotone(numpy: Callable, effect: Effect = "monotone", **columns: object) -> Row:
    """Make the row of a monotone function of one number, from its values at the ends."""
    row = _smooth(effect, numpy, **columns)
    with np.errstate(all="ignore"):
        ends, at_zero = numpy(np.array((row.domain or [LINE])[0])), numpy(np.float64(0))
        saturates = bool(np.isfinite(numpy(np.array(LINE))).any())
    image = float(ends.min()), float(ends.max())
    return row._replace(image=image, saturates=saturates, keeps_zero=bool(at_zero == 0))


def _logarithm(numpy: Callable, edge: float) -> Row:
    pole = Guard("threshold", (lambda x: x - edge) if edge else guards.FIRST.function)
    return _monotone(numpy, "logarithmic", domain=((edge, math.inf),), poles=always(pole))


def _deciding(rule: Guards, **columns: object) -> Row:
    row = Row("deciding", "entrywise", guards=rule, saturates=True)
    return row._replace(**columns)  # type: ignore[arg-type]


def _factorisation(first_unproved: int) -> Row:
    """Make the row of a factorisation, whose vectors may jump in sign or order."""
    return Row("deciding", guards=lambda node: guards.unknown(node, first_unproved))


UNPROVED = Row("unproved", guards=guards.unknown, saturates=True)
_COPY, _MOVES = _smooth("copy", keeps_zero=True), Row("smooth", "moves", "copy", keeps_zero=True)
_EXTREME = Row("kinked", "entrywise", "extreme", saturates=True)
_AT_WHOLE_NUMBERS = always(Guard("steps", lambda *operands: jnp.minimum(operands[-1], 0.5)))
# At a shape of 0 all the mass is at one end, and the cdf has no limit there.
_LAW_OF_SHAPES = _smooth(image=_UNIT, poles=always(guards.FIRST))

PRIMITIVES: dict[str, Row] = {
    # Arithmetic
    **_each("add add_any sub", _smooth("sum")),
    "neg": _COPY,
    "mul": _smooth("product"),
    "div": _smooth("quotient", poles=always(guards.SECOND)),
    "pow": _smooth(
        "power", np.power, poles=guards.negative_power, domain=(HALF_LINE,), is_steep=True
    ),
    "integer_pow": _smooth(poles=guards.negative_power, keeps_zero=True),
    "square": _smooth(image=HALF_LINE, keeps_zero=True),
    **_each("fma fmuladd one_minus_square", _smooth()),
    # Monotone functions
    "exp": _monotone(np.exp, "exponential"),
    "exp2": _monotone(np.exp2, "exponential"),
    "expm1": _monotone(np.expm1),
    "exp2m1": _monotone(lambda x: np.exp2(x) - 1),
    "log": _logarithm(np.log, 0.0),
    "log2": _logarithm(np.log2, 0.0),
    "log1p": _logarithm(np.log1p, -1.0),
    "log2p1": _logarithm(lambda x: np.log1p(x) / math.log(2), -1.0),
    "sqrt": _monotone(np.sqrt, domain=(HALF_LINE,), is_steep=True),
    "rsqrt": _monotone(lambda x: x**-0.5, domain=(HALF_LINE,), poles=always(guards.FIRST)),
    "cbrt": _monotone(np.cbrt, is_steep=True),
    "logistic": _monotone(special.expit),
    "tanh": _monotone(np.tanh),
    "sinh": _monotone(np.sinh),
    "asinh": _monotone(np.arcsinh),
    "acosh": _monotone(np.arccosh, domain=((1.0, math.inf),), is_steep=True),
    "atanh": _monotone(np.arctanh, domain=(_WITHIN_ONE,)),
    "atan": _monotone(np.arctan),
    "asin": _monotone(np.arcsin, domain=(_WITHIN_ONE,), is_steep=True),
    "acos": _monotone(np.arccos, domain=(_WITHIN_ONE,), is_steep=True),
    "atanpi": _monotone(lambda x: np.arctan(x) / math.pi),
    "asinpi": _monotone(lambda x: np.arcsin(x) / math.pi, domain=(_WITHIN_ONE,)),
    "acospi": _monotone(lambda x: np.arccos(x) / math.pi, domain=(_WITHIN_ONE,)),
    "erf": _monotone(special.erf),
    "erfc": _monotone(special.erfc),
    "erf_inv": _monotone(special.erfinv, domain=(_WITHIN_ONE,)),
    # Other functions of numbers
    "sin": _smooth(numpy=np.sin, image=_WITHIN_ONE),
    "cos": _smooth(numpy=np.cos, image=_WITHIN_ONE),
    **_each("sinpi cospi", _smooth(image=_WITHIN_ONE)),
    "tan": _smooth(poles=always(Guard("steps", lambda x: x / math.pi + 0.5))),
    "tanpi": _smooth(poles=always(Guard("steps", lambda x: x + 0.5))),
    "cosh": _smooth(numpy=np.cosh, image=(1.0, math.inf)),
    "lgamma": _smooth(),  # It tends to the same infinity on both sides of a pole.
    **_each("digamma polygamma", _smooth(poles=_AT_WHOLE_NUMBERS)),
    "zeta": _smooth(poles=_AT_WHOLE_NUMBERS, domain=((1.0, math.inf),)),
    "bessel_i0e": _smooth(continuity="kinked", image=_UNIT, saturates=True),
    "bessel_i1e": _smooth(saturates=True),
    **_each("igamma igammac", _LAW_OF_SHAPES._replace(domain=(HALF_LINE,) * 2, saturates=True)),
    **_each("igamma_grad_a random_gamma_grad", _smooth(domain=(HALF_LINE,) * 2)),
    "regularized_incomplete_beta": _LAW_OF_SHAPES._replace(
        domain=(HALF_LINE, HALF_LINE, _UNIT), poles=always(guards.FIRST, guards.SECOND)
    ),
    **_each("complex conj real imag nextafter", _smooth("unknown")),
    # Kinks. A `select_n` jumps only with the decision that it is given.
    "abs": _smooth(numpy=np.abs, continuity="kinked", image=HALF_LINE, keeps_zero=True),
    "max": _EXTREME._replace(numpy=np.maximum),
    "min": _EXTREME._replace(numpy=np.minimum),
    "clamp": _EXTREME,
    "select_n": Row("kinked", "entrywise", "choice"),
    **_each("reduce_max reduce_min", _EXTREME._replace(pattern="reduces")),
    **_each("cummax cummin", _EXTREME._replace(pattern="accumulates")),
    **_each(
        "reduce_window_max reduce_window_min scatter-max scatter-min pmax pmin",
        _EXTREME._replace(pattern="mixes"),
    ),
    # Decisions
    **_each("gt le le_to", _deciding(always(guards.ABOVE))),
    **_each("lt ge lt_to", _deciding(always(guards.BELOW))),
    **_each("eq ne eq_to", _deciding(guards.equality)),
    "is_finite": _deciding(always()),  # It changes at a pole, or at the edge of a domain.
    "sign": _deciding(always(guards.ABOVE, guards.EQUAL[1]), image=_WITHIN_ONE, is_flat=True),
    "floor": _deciding(always(guards.FLOOR), numpy=np.floor, is_flat=True),
    "ceil": _deciding(always(guards.CEILING), numpy=np.ceil, is_flat=True),
    "round": _deciding(always(*guards.ROUND), numpy=np.rint, is_flat=True),
    "rem": _deciding(always(*guards.REMAINDER), effect="smooth"),
    **_each(
        "atan2 atan2pi",
        _deciding(
            always(guards.BRANCH_CUT), effect="smooth", poles=always(guards.BOTH), image=_WITHIN_PI
        ),
    ),
    "convert_element_type": _COPY._replace(guards=guards.cast),
    "reduce_precision": _COPY._replace(guards=guards.rounding),
    "bitcast_convert_type": _deciding(guards.bitcast, pattern="mixes"),
    **_each("argmax argmin", _deciding(guards.contest, pattern="reduces", image=HALF_LINE)),
    "sort": _deciding(guards.sort, pattern="mixes", permutes=True),
    "top_k": _deciding(guards.top_k, pattern="mixes", permutes=True),
    # Sums and products
    "reduce_sum": Row("smooth", "reduces", "sum"),
    "reduce_prod": Row("smooth", "reduces", "product"),
    "cumsum": Row("smooth", "accumulates", "sum"),
    "cumprod": Row("smooth", "accumulates", "product"),
    "dot_general": Row("smooth", "contracts", "sum"),
    "scatter-add": Row("smooth", "adds", "sum", indices=slice(1, 2)),
    **_each("reduce_window_sum psum", Row("smooth", effect="sum")),
    **_each(
        """
        cumlogsumexp conv_general_dilated ragged_dot_general fft polynomial scatter-sub scatter-mul
        cholesky_update householder_product ormqr symmetric_product
        """,
        Row("smooth"),
    ),
    # Linear algebra
    "triangular_solve": Row("smooth", poles=guards.diagonal),
    "custom_linear_solve": Row("smooth", poles=guards.singular_matrix),
    "tridiagonal_solve": Row(
        "smooth", poles=always(Guard("threshold", guards.tridiagonal_determinant))
    ),
    "cholesky": Row("smooth", edges=always(guards.DEFINITE)),
    "svd": _factorisation(1),
    "eigh": Row("deciding", guards=lambda node: guards.unknown(node)[:1]),  # The vectors are first.
    # Moving entries
    **_each("broadcast_in_dim reshape squeeze transpose rev slice pad", _MOVES),
    **_each("concatenate stack split unstack tile", _MOVES),
    **_each("gather dynamic_slice", _MOVES._replace(indices=slice(1, None))),
    "dynamic_update_slice": _MOVES._replace(indices=slice(2, None)),
    "scatter": _MOVES._replace(indices=slice(1, 2)),
    **_each(
        """
        copy stop_gradient computed_once name pvary reshard sharding_constraint layout_constraint
        most_of_any_lane may_hold
        with_memory_space_constraint gate custom_derivative marked_draw
        """,
        _COPY,
    ),
    **_each("device_put optimization_barrier all_gather all_to_all ppermute", Row("smooth")),
    # Whole numbers and keys, which have no floats to decide from
    **_each(
        """
        and or xor not clz population_count mulhi shift_left shift_right_arithmetic
        shift_right_logical splitmix_advance splitmix_mix
        """,
        Row("smooth", "entrywise"),
    ),
    **_each("reduce_and reduce_or reduce_xor", Row("smooth", "reduces")),
    **_each("iota axis_index", Row("smooth", image=HALF_LINE)),
    **_each(
        """
        iota_2x32_shape empty platform_index lu_pivots_to_permutation random_seed random_split
        random_fold_in random_wrap random_unwrap random_clone to_edtype from_edtype
        """,
        Row("smooth"),
    ),
    **_each(
        "random_bits threefry2x32 threefry4x32 philox2x32 philox4x32 rng_bit_generator",
        Row("smooth", is_random=True),
    ),
    "random_gamma": Row("smooth", is_random=True),
    "random_poisson": UNPROVED._replace(is_random=True),
    # Calls and loops, which are as continuous as the operations inside them
    **_each(
        """
        jit closed_call core_call call eval_jaxpr remat2 cond scan while custom_jvp_call
        custom_vjp_call custom_vmap_call linear_call composite shard_map reduce reduce_window
        library draw
        """,
        Row("smooth"),
    ),
    **_each("debug_callback debug_print check", Row("smooth")),  # These have no result.
    # Not proved
    **_each("pure_callback io_callback ffi_call", UNPROVED._replace(is_foreign=True)),
    **_each(
        """
        lu qr geqrf geqp3 eig schur hessenberg tridiagonal approx_top_k rng_uniform scaled_dot
        select_and_scatter select_and_scatter_add select_and_gather_add
        """,
        UNPROVED,
    ),
}

FUNCTIONS: dict[str, Row] = {
    "ndtr": _monotone(special.ndtr),
    "log_ndtr": _monotone(special.log_ndtr),
    "ndtri": _monotone(special.ndtri, domain=(_UNIT,)),
    "logit": _monotone(special.logit, domain=(_UNIT,)),
    **_each("logaddexp logaddexp2", _smooth("monotone", saturates=True)),
    "xlogy": _smooth(domain=(LINE, HALF_LINE)),
    "xlog1py": _smooth(domain=(LINE, _ABOVE_MINUS_ONE)),
    "hypot": _smooth(continuity="kinked", image=HALF_LINE),
    "sinc": _smooth(saturates=True),
    **_each("betaln ldexp det expm", Row("smooth")),
    "slogdet": Row("deciding", guards=always(guards.DETERMINANT), saturates=True),
    "frexp": _deciding(always(*guards.EXPONENT), pattern="mixes"),
    "searchsorted": _deciding(guards.search, pattern="mixes", image=HALF_LINE),
    "interp": Row("kinked", guards=guards.interpolation, saturates=True),
    # Those of `jaxgrad.dist`. Any other of ours that has a derivative rule is smooth.
    "unit_exponential": _monotone(lambda u: -np.log1p(-u), "logarithmic", domain=(_UNIT,)),
    "normal_quantile": _monotone(special.ndtri, domain=(_UNIT,)),
    **_each("gamma_quantile count_position", _smooth("monotone", image=HALF_LINE)),
    "beta_quantile": _smooth("monotone", image=_UNIT),
    "student_quantile": _smooth("monotone"),
    "quantile_at_score": _smooth("quantile"),
    "clamped": _smooth(continuity="kinked", saturates=True),
}

_ROWS = PRIMITIVES | FUNCTIONS
# Some versions of JAX write these out, so that there is no call to find.
_FORMULAS = "ndtr", "ndtri", "betaln"
_SMOOTH_LAWS = "bounded", "implicit", "lifetimes", "student", "truncated"
_LAW_FORMULAS = {
    (f"dist._{module}", function)
    for module in _SMOOTH_LAWS
    for function in ("cdf", "sf", "icdf", "_draw")
}
# `%` and `//` compare the remainder with zero, which changes only where `rem` itself jumps.
_BUILT_ON_REM = "remainder", "_float_divmod", "_float_divmod_impl", "floor_divide", "divmod"


def row_named(name: str) -> Row:
    """Give what is known of a primitive. One that has no row is not proved continuous."""
    return _ROWS.get(name, UNPROVED)


def row_of(node: Node) -> Row:
    """Give what is known of a node's primitive."""
    return row_named(node.name)


def is_mask(value: Value) -> bool:
    """Tell whether a value is made of booleans, which may have been cast and broadcast since."""
    while value.node and value.node.name in ("convert_element_type", "broadcast_in_dim"):
        value = value.node.inputs[0]
    return value.dtype == bool


def formula_at(location: Location) -> Row | None:
    """Find the row of the trusted function, if any, whose formula an operation is part of."""
    for module, function in reversed(location.within):
        if function in _FORMULAS:
            return FUNCTIONS[function]
        if (module, function) in _LAW_FORMULAS:
            return PRIMITIVES["library"]
    return None


def is_idle(node: Node) -> bool:
    """Tell whether a library uses this operation in such a way that its result cannot jump."""
    location = node.location
    return (
        formula_at(location) is not None
        or (node.name != "rem" and location.is_in(*_BUILT_ON_REM))
        or (node.name == "is_finite" and location.is_in("logsumexp"))
    )
