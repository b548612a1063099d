"""The transfer function of each operation: from its operands' abstract values to its results'.

The table of primitives gives an operation's pattern and effect, and those choose its function here.
One with neither gets the top of the lattice: each result may depend on every operand in any way.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from jaxgrad._analysis.abstract import combining, domain
from jaxgrad._analysis.abstract.constants import Fact
from jaxgrad._analysis.abstract.domain import (
    ALWAYS,
    ANY,
    MAYBE,
    MONOTONE,
    NEVER,
    UNLIKELY,
    AbstractValue,
)
from jaxgrad._ir.evaluation import evaluate
from jaxgrad._ir.primitives import Row, formula_at, row_of
from jaxgrad._ir.program import Node

_MOST_PRODUCTS = 2**18  # A matrix product with more terms is not followed entry by entry.


Transfer = Callable[[Node, Sequence[Fact]], Sequence[AbstractValue]]


def propagate(node: Node, facts: Sequence[Fact]) -> list[Fact]:
    """Derive the facts about a node's results from those about its operands."""
    row = row_of(node)
    plain = all(isinstance(value.dtype, np.dtype) for value in node.outputs)
    if plain and not row.is_foreign and all(fact.is_known for fact in facts):
        results = functools.cache(lambda: evaluate(node, *(fact.number for fact in facts)))
        return [Fact.known(lambda i=i: results()[i]) for i in range(len(node.outputs))]  # type: ignore[misc]
    found = _transfer_of(node, row, facts)(node, facts)
    return [
        Fact(m if value.is_real and not row.is_flat else m.without_slope())
        for value, m in zip(node.outputs, found, strict=True)
    ]


def _transfer_of(node: Node, row: Row, facts: Sequence[Fact]) -> Transfer:
    keeps_axes = node.name != "transpose" and node.params.get("keeps_axes", True)
    if keeps_axes and (formula := formula_at(node.location)) and formula.is_monotone:
        # Each step of such a formula is taken to be monotone, as the whole is.
        random = [fact.abstract for fact in facts if fact.abstract.is_random]
        if random and all(value.shape == random[0].shape for value in node.outputs):
            argument = max(random, key=lambda m: m.sloped.any())
            return lambda node, _: [argument.bent(MONOTONE)] * len(node.outputs)
    how: Any = row.effect
    match row.pattern:
        case "entrywise" if keeps_axes:
            return _of_entries(row, len(facts))
        case "moves":
            return _moves(range(len(facts))[row.indices])
        case "adds" if facts[1].is_known:
            return _added_at_constant_indices
        case "reduces":
            return _along(how)
        case "accumulates":
            return _running(how)
        case "contracts":
            return _dot
    return unknown


def _of_entries(row: Row, operands: int) -> Transfer:
    special = {"copy": _copy, "product": _product, "quotient": _quotient, "power": _power}
    if transfer := (special | {"choice": _select, "quantile": _quantile}).get(row.effect):
        return transfer
    if row.is_monotone and operands > 1:
        return _monotone
    if row.is_monotone:
        forms = {"exponential": domain.EXPONENTIAL, "logarithmic": domain.LOGARITHMIC}
        is_positive = row.saturates and row.image[0] == 0 and not row.domain
        return _unary(MONOTONE, forms.get(row.effect), NEVER if is_positive else None)
    how: Any = row.effect
    return _unary(ANY) if operands == 1 and how == "smooth" else _entrywise(how)


def everything(parts: Sequence[AbstractValue], how: combining.Combination) -> AbstractValue:
    """Give the abstract value of one number that is made from all these entries."""
    none = AbstractValue.fixed(np.zeros(0, int))
    return combining.reduce(
        domain.assembled([none, *(m.map(np.ravel) for m in parts)], np.concatenate), how
    )


def unknown(node: Node, facts: Sequence[Fact]) -> list[AbstractValue]:
    """Give results that depend on all that the operands do, in a way that is not known."""
    whole = everything([fact.abstract for fact in facts], "unknown")
    return [whole.filling(value.shape) for value in node.outputs]


def _entrywise(how: combining.Combination) -> Transfer:
    return lambda node, facts: [
        combining.combine([fact.abstract for fact in facts], how).filling(value.shape)
        for value in node.outputs
    ]


def _copy(node: Node, facts: Sequence[Fact]) -> list[AbstractValue]:
    return [facts[0].abstract]


def _unary(form: int, of_affine: int | None = None, zero: int | None = None) -> Transfer:
    """Apply a function that has a slope almost everywhere.

    Without `zero`, it is 0 only by chance.
    """

    def rule(node: Node, facts: Sequence[Fact]) -> list[AbstractValue]:
        m = facts[0].abstract
        m = domain.where(m.form == domain.AFFINE, m.bent(of_affine or form), m.bent(form))
        return [m.having(zero=np.clip(m.zero, UNLIKELY, MAYBE) if zero is None else zero)]

    return rule


def _monotone(node: Node, facts: Sequence[Fact]) -> list[AbstractValue]:
    """Apply a function of several operands that is strictly monotone in each."""
    parts = [fact.abstract for fact in facts]
    return [combining.combine([m.bent(MONOTONE) for m in parts], "sum").having(zero=MAYBE)]


def _power(node: Node, facts: Sequence[Fact]) -> list[AbstractValue]:
    """Apply a power, which is monotone in a base that a fractional exponent keeps positive."""
    base, exponent = facts
    even = exponent.is_known and (exponent.number % 1 == 0).any()
    smooth = combining.combine([base.abstract, exponent.abstract], "smooth")
    alone = (smooth.pivot > exponent.abstract.pivot) & (not even)
    return [smooth.having(form=np.where(alone, base.abstract.bent(MONOTONE).form, smooth.form))]


def _quantile(node: Node, facts: Sequence[Fact]) -> list[AbstractValue]:
    """Apply a function of some parameters and a last operand, in which it is strictly monotone."""
    *parameters, own = (fact.abstract.filling(node.outputs[0].shape) for fact in facts)
    whole = combining.combine([*(m.having(zero=NEVER) for m in parameters), own], "smooth")
    alone = np.all([m.pivot < own.pivot for m in parameters], axis=0)
    return [whole.having(form=np.where(alone, own.bent(MONOTONE).form, whole.form))]


def _as_factor(fact: Fact) -> AbstractValue:
    """Describe a factor.

    A scale in theta is seldom 0, but some of an array of weights often are.
    """
    m = fact.abstract
    are_weights = m.pivot.size > 1 and not m.is_random and not fact.is_known
    return m.having(zero=np.where(m.zero == UNLIKELY, MAYBE, m.zero)) if are_weights else m


def _product(node: Node, facts: Sequence[Fact]) -> list[AbstractValue]:
    return [combining.combine(list(map(_as_factor, facts)), "product")]


def _quotient(node: Node, facts: Sequence[Fact]) -> list[AbstractValue]:
    top, bottom = (fact.abstract for fact in facts)
    return [
        combining.combine(
            [top, bottom.bent(ANY).having(zero=NEVER, gain=1 / bottom.gain)], "product"
        )
    ]


def _decided(chosen: AbstractValue, decision: AbstractValue) -> AbstractValue:
    """Give the abstract value of `chosen`, when what is chosen depends on `decision`."""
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
    return [_decided(combining.combine(parts, "choice"), which.abstract)]


def _along(how: combining.Combination) -> Transfer:
    def rule(node: Node, facts: Sequence[Fact]) -> list[AbstractValue]:
        axes, shape = node.params["axes"], node.outputs[0].shape
        gather = functools.partial(np.moveaxis, source=axes, destination=range(len(axes)))
        return [
            combining.reduce(facts[0].abstract.map(lambda f: gather(f).reshape(-1, *shape)), how)
        ]

    return rule


def _running(how: combining.Combination) -> Transfer:
    def rule(node: Node, facts: Sequence[Fact]) -> list[AbstractValue]:
        axis, way = node.params["axis"], -1 if node.params["reverse"] else 1
        m = combining.cumulate(facts[0].abstract.map(lambda f: np.moveaxis(f, axis, 0)[::way]), how)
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

    products = combining.combine([factor(0, -1, 1), factor(1, 1, -1)], "product")
    return [combining.reduce(products, "sum").map(lambda f: f.reshape(node.outputs[0].shape))]


def _added_at_constant_indices(node: Node, facts: Sequence[Fact]) -> Sequence[AbstractValue]:
    """Apply `x.at[i].add(updates)`, whose transpose tells which entry each update goes to."""
    array, indices, updates = facts
    (result,), shape = node.outputs, updates.abstract.shape
    if not (result.is_real and 0 < result.size * math.prod(shape) <= _MOST_PRODUCTS):
        return unknown(node, facts)
    labels = np.arange(1, result.size + 1, dtype=np.float32).reshape(result.shape)
    with jax.core.eval_context():
        pull_back = jax.vjp(
            lambda x: node.apply(0 * labels, indices.number, x)[0], np.zeros(shape, np.float32)
        )[1]
        targets = np.asarray(pull_back(labels)[0])

    def as_rows(field: np.ndarray) -> np.ndarray:
        return field.reshape(-1, *(1,) * labels.ndim)

    zero = AbstractValue.fixed(np.array(ALWAYS))
    terms = domain.where(as_rows(targets) == labels, updates.abstract.map(as_rows), zero)
    return [
        combining.reduce(
            domain.assembled([array.abstract.map(lambda f: f[None]), terms], np.concatenate), "sum"
        )
    ]


def _moves(indexing: range) -> Transfer:
    """Apply an operation that only moves entries, by running it on their labels."""

    def rule(node: Node, facts: Sequence[Fact]) -> Sequence[AbstractValue]:
        data = [fact.abstract for i, fact in enumerate(facts) if i not in indexing]
        if node.params.get("update_jaxpr") is not None:  # This scatter applies a function.
            return unknown(node, facts)
        if not all(facts[i].is_known for i in indexing):
            index = everything([facts[i].abstract for i in indexing], "unknown")
            if len(data) == 1:
                return [_decided(everything(data, "choice"), index).filling(node.outputs[0].shape)]
            kept_or_set = combining.combine([data[0], everything(data[1:], "choice")], "choice")
            return [_decided(kept_or_set, index)]
        listed = [AbstractValue.fixed(np.array(MAYBE)), *data]  # The first stands for any filling.
        ends = np.cumsum([m.pivot.size for m in listed])
        if ends[-1] > 2**24:
            return unknown(node, facts)

        def moved(sign: int) -> list[np.ndarray]:
            labels = (
                sign * np.arange(first, last, dtype=np.float32).reshape(m.shape)
                for m, first, last in zip(data, ends, ends[1:], strict=False)
            )
            operands = (f.number if i in indexing else next(labels) for i, f in enumerate(facts))
            return evaluate(node, *operands)

        places = moved(1)
        if node.params.get("fill_value") is not None:
            # The filler has a sign of its own, which no label has.
            places = [np.where(a == -b, a, 0) for a, b in zip(places, moved(-1), strict=True)]
        flat = domain.assembled([m.map(np.ravel) for m in listed], np.concatenate)
        return [flat.at(np.where((p > 0) & (p < ends[-1]), p, 0).astype(int)) for p in places]

    return rule
