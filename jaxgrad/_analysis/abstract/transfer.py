"""The transfer function of each operation: from its operands' abstract values to its results'."""

import functools
import math
from collections.abc import Callable, Sequence

import numpy as np

from jaxgrad._analysis.abstract import domain
from jaxgrad._analysis.abstract.constants import Fact, evaluate
from jaxgrad._analysis.abstract.domain import (
    ALWAYS,
    ANY,
    MAYBE,
    MONOTONE,
    NEVER,
    UNLIKELY,
    AbstractValue,
)
from jaxgrad._ir.builder import CALLBACKS
from jaxgrad._ir.guards import FLAT
from jaxgrad._ir.program import Node

_MOST_PRODUCTS = 2**18  # of a matrix product that is followed entry by entry


Transfer = Callable[[Node, Sequence[Fact]], Sequence[AbstractValue]]


def propagate(node: Node, facts: Sequence[Fact]) -> list[Fact]:
    """The facts about a node's results."""
    plain = all(isinstance(value.dtype, np.dtype) for value in node.outputs)
    if plain and node.name not in CALLBACKS and all(fact.is_known for fact in facts):
        results = functools.cache(lambda: evaluate(node, *(fact.number for fact in facts)))
        return [Fact.known(lambda i=i: results()[i]) for i in range(len(node.outputs))]  # type: ignore[misc]
    found = _rule_for(node, facts)(node, facts)
    return [
        Fact(m if value.is_real and node.name not in FLAT else m.without_slope())
        for value, m in zip(node.outputs, found, strict=True)
    ]


def _rule_for(node: Node, facts: Sequence[Fact]) -> Transfer:
    moves_axes = node.name == "transpose" or (
        node.name == "library" and not node.params["function"]
    )
    if node.location.is_in(*_RISING_FORMULAS) and not moves_axes:
        random = [fact.abstract for fact in facts if fact.abstract.is_random]
        if random and all(value.shape == random[0].shape for value in node.outputs):
            argument = max(random, key=lambda m: m.sloped.any())
            return lambda node, _: [argument.bent(MONOTONE)] * len(node.outputs)
    return _RULES.get(node.params["function"] if node.name == "library" else node.name, unknown)


def everything(parts: Sequence[AbstractValue], how: domain.Combination) -> AbstractValue:
    """The marks of one number that is made from all these entries."""
    none = AbstractValue.fixed(np.zeros(0, int))
    return domain.reduce(
        domain.assembled([none, *(m.map(np.ravel) for m in parts)], np.concatenate), how
    )


def unknown(node: Node, facts: Sequence[Fact]) -> list[AbstractValue]:
    whole = everything([fact.abstract for fact in facts], "unknown")
    return [whole.filling(value.shape) for value in node.outputs]


def _entrywise(how: domain.Combination) -> Transfer:
    return lambda node, facts: [
        domain.combine([fact.abstract for fact in facts], how).filling(node.outputs[0].shape)
    ]


def _copy(node: Node, facts: Sequence[Fact]) -> list[AbstractValue]:
    return [facts[0].abstract]


def _unary(form: int, of_affine: int | None = None, zero: int | None = None) -> Transfer:
    """A function with a slope almost everywhere. Unless `zero` is given, it is 0 only by chance."""

    def rule(node: Node, facts: Sequence[Fact]) -> list[AbstractValue]:
        m = facts[0].abstract
        m = domain.where(m.form == domain.AFFINE, m.bent(of_affine or form), m.bent(form))
        return [m.having(zero=np.clip(m.zero, UNLIKELY, MAYBE) if zero is None else zero)]

    return rule


def _monotone(node: Node, facts: Sequence[Fact]) -> list[AbstractValue]:
    """A function of several operands that is strictly monotone in each."""
    parts = [fact.abstract for fact in facts]
    return [domain.combine([m.bent(MONOTONE) for m in parts], "sum").having(zero=MAYBE)]


def _power(node: Node, facts: Sequence[Fact]) -> list[AbstractValue]:
    """Monotone in a base, which an exponent that is not a whole number keeps positive."""
    base, exponent = facts
    even = exponent.is_known and (exponent.number % 1 == 0).any()
    smooth = domain.combine([base.abstract, exponent.abstract], "smooth")
    alone = (smooth.pivot > exponent.abstract.pivot) & (not even)
    return [smooth.having(form=np.where(alone, base.abstract.bent(MONOTONE).form, smooth.form))]


def _as_factor(fact: Fact) -> AbstractValue:
    """A scale in theta is unlikely to be 0, but some of an array of weights often are."""
    m = fact.abstract
    are_weights = m.pivot.size > 1 and not m.is_random and not fact.is_known
    return m.having(zero=np.where(m.zero == UNLIKELY, MAYBE, m.zero)) if are_weights else m


def _product(node: Node, facts: Sequence[Fact]) -> list[AbstractValue]:
    return [domain.combine(list(map(_as_factor, facts)), "product")]


def _quotient(node: Node, facts: Sequence[Fact]) -> list[AbstractValue]:
    top, bottom = (fact.abstract for fact in facts)
    return [
        domain.combine([top, bottom.bent(ANY).having(zero=NEVER, gain=1 / bottom.gain)], "product")
    ]


def _clipped(node: Node, facts: Sequence[Fact]) -> list[AbstractValue]:
    return [domain.combine([facts[0].abstract, AbstractValue.fixed(np.array(MAYBE))], "extreme")]


def _decided(chosen: AbstractValue, decision: AbstractValue) -> AbstractValue:
    """The marks of `chosen`, when what is chosen depends on `decision`."""
    later = decision.pivot > chosen.pivot
    bent = chosen.having(form=np.where(decision.pivot == chosen.pivot, ANY, chosen.form)).bent(0)
    behind = chosen.having(
        pivot=decision.pivot, form=ANY, older=chosen.sloped, flat=MAYBE, leak=MAYBE * chosen.sloped
    )
    return domain.where(chosen.zero == ALWAYS, chosen, domain.where(later, behind, bent))


def _select(node: Node, facts: Sequence[Fact]) -> list[AbstractValue]:
    which, *cases = facts
    parts = [case.abstract.filling(node.outputs[0].shape) for case in cases]
    if which.is_known:
        return [domain.assembled(parts, functools.partial(np.choose, which.number.astype(int)))]
    return [_decided(domain.combine(parts, "choice"), which.abstract)]


def _along(how: domain.Combination) -> Transfer:
    def rule(node: Node, facts: Sequence[Fact]) -> list[AbstractValue]:
        axes, shape = node.params["axes"], node.outputs[0].shape
        gather = functools.partial(np.moveaxis, source=axes, destination=range(len(axes)))
        return [domain.reduce(facts[0].abstract.map(lambda f: gather(f).reshape(-1, *shape)), how)]

    return rule


def _running(how: domain.Combination) -> Transfer:
    def rule(node: Node, facts: Sequence[Fact]) -> list[AbstractValue]:
        axis, way = node.params["axis"], -1 if node.params["reverse"] else 1
        m = domain.cumulate(facts[0].abstract.map(lambda f: np.moveaxis(f, axis, 0)[::way]), how)
        return [m.map(lambda f: np.moveaxis(f[::way], 0, axis))]

    return rule


def _dot(node: Node, facts: Sequence[Fact]) -> Sequence[AbstractValue]:
    contracted, batched = node.params["dimension_numbers"]
    inner = math.prod(node.inputs[0].shape[axis] for axis in contracted[0])
    batch = math.prod(node.inputs[0].shape[axis] for axis in batched[0])
    if not 0 < inner * node.outputs[0].size <= _MOST_PRODUCTS:
        return unknown(node, facts)

    def factor(side: int, *free: int) -> AbstractValue:
        first = [*contracted[side], *batched[side]]
        m = _as_factor(facts[side]).map(lambda f: np.moveaxis(f, first, range(len(first))))
        return m.map(lambda f: f.reshape(inner, batch, *free))

    products = domain.combine([factor(0, -1, 1), factor(1, 1, -1)], "product")
    return [domain.reduce(products, "sum").map(lambda f: f.reshape(node.outputs[0].shape))]


def _moves(is_data: Callable[[int], bool]) -> Transfer:
    """An operation that only moves entries: run it on their numbers, to see where each goes."""

    def rule(node: Node, facts: Sequence[Fact]) -> Sequence[AbstractValue]:
        data = [fact.abstract for i, fact in enumerate(facts) if is_data(i)]
        indices = [fact for i, fact in enumerate(facts) if not is_data(i)]
        if not all(fact.is_known for fact in indices):
            index = everything([fact.abstract for fact in indices], "unknown")
            if node.name in ("gather", "dynamic_slice"):
                return [_decided(everything(data, "choice"), index).filling(node.outputs[0].shape)]
            kept_or_set = domain.combine([data[0], everything(data[1:], "choice")], "choice")
            return [_decided(kept_or_set, index)]
        pool = [AbstractValue.fixed(np.array(MAYBE)), *data]  # the first stands for any filling
        ends = np.cumsum([m.pivot.size for m in pool])
        labels = (
            np.arange(first, last, dtype=np.float32).reshape(m.shape)
            for m, first, last in zip(data, ends, ends[1:], strict=False)
        )
        if ends[-1] > 2**24:
            return unknown(node, facts)
        moved = evaluate(
            node, *(next(labels) if is_data(i) else f.number for i, f in enumerate(facts))
        )
        flat = domain.assembled([m.map(np.ravel) for m in pool], np.concatenate)
        places = (np.where((p > 0) & (p < ends[-1]), p, 0).astype(int) for p in moved)
        return [flat.at(p) for p in places]

    return rule


def _rows(rule: Transfer, names: str) -> dict[str, Transfer]:
    return dict.fromkeys(names.split(), rule)


_RISING_FORMULAS = ("ndtri", "ndtr")  # plain functions, whose every step is taken to rise with them
_RULES: dict[str, Transfer] = {
    **_rows(_copy, "gate custom_derivative neg convert_element_type reduce_precision"),
    **_rows(_entrywise("sum"), "add add_any sub"),
    **_rows(_entrywise("extreme"), "max min clamp"),
    **_rows(_entrywise("smooth"), "rem atan2 xlogy xlog1py"),
    **_rows(_entrywise("unknown"), "eq ne lt le gt ge lt_to le_to and or xor not is_finite"),
    **_rows(_entrywise("unknown"), " ".join(FLAT)),
    **_rows(_unary(MONOTONE, domain.EXPONENTIAL, zero=NEVER), "exp exp2"),
    **_rows(_unary(MONOTONE, domain.LOGARITHMIC), "log log1p unit_exponential"),
    **_rows(_unary(MONOTONE, zero=NEVER), "logistic erfc"),
    **_rows(_unary(MONOTONE), "expm1 sqrt rsqrt cbrt tanh erf erf_inv sinh asinh atanh"),
    **_rows(_unary(MONOTONE), "asin acos atan logit ndtri ndtr log_ndtr normal_quantile"),
    **_rows(_unary(ANY), "abs square integer_pow sin cos tan cosh lgamma digamma"),
    **_rows(_monotone, "logaddexp _logaddexp _gamma_quantile _beta_quantile"),
    **_rows(_monotone, "_student_quantile _count_position"),
    **_rows(_clipped, "relu relu6"),
    **_rows(_along("extreme"), "reduce_max reduce_min"),
    **_rows(_along("unknown"), "reduce_and reduce_or argmax argmin"),
    **_rows(_running("extreme"), "cummax cummin"),
    **_rows(_moves(lambda i: True), "broadcast_in_dim reshape squeeze transpose rev slice pad"),
    **_rows(_moves(lambda i: True), "concatenate stack split unstack tile"),
    **_rows(_moves(lambda i: i == 0), "gather dynamic_slice"),
    "dynamic_update_slice": _moves(lambda i: i < 2),
    "scatter": _moves(lambda i: i != 1),
    "mul": _product,
    "div": _quotient,
    "pow": _power,
    "select_n": _select,
    "reduce_sum": _along("sum"),
    "reduce_prod": _along("product"),
    "cumsum": _running("sum"),
    "cumprod": _running("product"),
    "dot_general": _dot,
}
