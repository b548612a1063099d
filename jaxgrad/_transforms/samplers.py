"""Recognises the samplers of `jax.random` in a graph, and says what law each draws from.

A sampler is found by its last operation, within the function of JAX that bears its name. Its
parameters are read where they meet its random numbers, for there they are laid out like the draw,
whatever `vmap` has done. For example, `bernoulli` ends in `uniform < p`, which gives `p`.

Under `vmap`, several draws may share one key. Then the random side is smaller than the result, and
the sampler is left as the formula that it is. So is anything that does not match.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Literal

import jax
import jax.numpy as jnp
import numpy as np

from jaxgrad import dist
from jaxgrad._common.tangents import clamped
from jaxgrad._common.trees import Array, real_dtype, with_leaves
from jaxgrad._ir import walker
from jaxgrad._ir.evaluation import constant_of
from jaxgrad._ir.primitives import row_of
from jaxgrad._ir.program import Node, Value
from jaxgrad._transforms import graph
from jaxgrad.dist._finite import Digits
from jaxgrad.dist._marker import marked

Noise = Literal["uniform", "normal", "exponential", "gumbel", "digits"]
"""A law with no parameters. Every draw is a function of such noise."""

NOISES: dict[Noise, Callable[[], dist.Distribution]] = {
    "uniform": dist.Uniform,
    "normal": dist.Normal,
    "exponential": functools.partial(dist.Exponential, mean=1.0),
    "gumbel": dist.Gumbel,
    "digits": Digits,
}
Align = Callable[[Array], Array]


@dataclasses.dataclass(frozen=True, eq=False)
class Sample:
    """A call of a sampler, whose result has the law of `function(*noises, *operands)`."""

    name: str
    node: Node  # This node gives the result.
    keys: Sequence[Value]
    noises: Sequence[tuple[Noise, tuple[int, ...]]]
    function: Callable[..., Array]
    operands: Sequence[Value] = ()
    splits_its_key: bool = False


class _NoMatch(Exception):
    """The operations are not those of the sampler as it is known."""


def recognise(node: Node) -> Sample | None:
    """Find the sample whose last operation this is, if any."""
    for name, function, match in _SAMPLERS:
        if node.name == name and (not function or node.location.is_in(function)):
            try:
                return match(node)
            except _NoMatch:
                continue
    return None


def _require(holds: object) -> None:
    if not holds:
        raise _NoMatch


def _made_by(value: Value, *names: str) -> Node:
    _require(value.node and value.node.name in names)
    assert value.node
    return value.node


def _is_layout(value: Value) -> bool:
    return bool(
        value.node and row_of(value.node).pattern == "moves" and len(value.node.inputs) == 1
    )


def _unmoved(value: Value) -> Value:
    """Give a value as it was before any broadcast or transposition."""
    while value.node and _is_layout(value):
        value = value.node.inputs[0]
    return value


def _latest(value: Value, name: str) -> Node:
    """Find the last operation of this name that the value is made from.

    The search stops at keys.
    """
    frontier = {value}
    while frontier:
        frontier.remove(latest := max(frontier, key=lambda v: v.serial))
        if latest.node and latest.node.name == name:
            return latest.node
        frontier.update(
            v for v in (latest.node.inputs if latest.node else ()) if not graph.is_key(v)
        )
    raise _NoMatch


def _key_of(node: Node) -> Value:
    keys = list(filter(graph.is_key, node.inputs))
    _require(len(keys) == 1)
    return keys[0]


def _own_key(noise: Value, result: Value) -> Value:
    """Find the key behind some noise, and require that each entry of the result has its own."""
    _require(_unmoved(noise).size == result.size)
    return _key_of(_latest(noise, "random_bits"))


def _compared(node: Node, comparison: str) -> tuple[Value, Align]:
    """Find what a `select` first compared, and how to lay that out like the result."""
    path, value = [node], node.inputs[0]
    while value.node and value.node.name != comparison:
        _require(value.node.name in ("or", "convert_element_type") or _is_layout(value))
        path.append(value.node)
        value = value.node.inputs[0]
    path.append(_made_by(value, comparison))

    def align(x: Array) -> Array:
        for step in reversed(path):
            result = step.outputs[0]
            x = step.apply(x)[0] if _is_layout(result) else jnp.broadcast_to(x, result.shape)
        return x

    return path[-1].inputs[0], align


def _drawn(law: dist.Distribution, u: Array) -> Array:
    law = law.expand(u.shape) if u.shape else law
    return marked(law.icdf(u), u, law)


def _by_law(
    name: str,
    node: Node,
    keys: Sequence[Value],
    law: Callable[..., dist.Distribution],
    *operands: Value,
    splits_its_key: bool = False,
    shift: int = 0,
) -> Sample:
    (result,) = node.outputs
    _require(result.size)

    def draw(u: Array, *parameters: Array) -> Array:
        x = _drawn(law(*parameters), u)
        return (x + shift if shift else x).astype(result.dtype)

    return Sample(name, node, keys, [("uniform", result.shape)], draw, operands, splits_its_key)


# Noise


def _bits(node: Node) -> Sample:
    _require(len(node.outputs) == 1 and node.outputs[0].size)
    (result,) = node.outputs
    count = max(result.dtype.itemsize // 2, 1)

    def words(digits: Array) -> Array:
        parts = [digits[..., place].astype(result.dtype) for place in range(count)]
        return functools.reduce(lambda high, low: high << 16 | low, parts)

    return Sample("bits", node, node.inputs, [("digits", (*result.shape, count))], words)


def _noise(name: Noise, node: Node) -> Sample:
    (result,) = node.outputs
    _require(result.size and result.dtype in (np.float32, np.float64))

    def typed(x: Array) -> Array:
        # A narrowed uniform must not round to 1.
        is_narrowed = name == "uniform" and x.dtype != result.dtype
        return (x * (1 - np.finfo(result.dtype).eps) if is_narrowed else x).astype(result.dtype)

    return Sample(name, node, [_own_key(result, result)], [(name, result.shape)], typed)


def _uniform(node: Node) -> Sample:
    """Recognise the place where random bits become a number between 0 and 1."""
    cast = _made_by(node.inputs[0], "bitcast_convert_type", "convert_element_type")
    _require(not cast.inputs[0].is_real and _made_by(cast.inputs[0], "or", "shift_right_logical"))
    return _noise("uniform", node)


def _normal(node: Node) -> Sample:
    _made_by(node.inputs[1], "erf_inv")
    return _noise("normal", node)


def _exponential(node: Node) -> Sample:
    _made_by(node.inputs[0], "log1p")
    return _noise("exponential", node)


def _gumbel(node: Node) -> Sample:
    _made_by(_made_by(_made_by(node.inputs[0], "log").inputs[0], "neg").inputs[0], "log", "log1p")
    return _noise("gumbel", node)


# Laws with parameters


def _bernoulli(node: Node) -> Sample:
    """Recognise `bernoulli`, whose uniform lies on a grid that matters when p is as fine as it."""
    (noise, p), (result,) = node.inputs, node.outputs
    key, spacing = _own_key(noise, result), float(jnp.finfo(p.dtype).eps)
    if (bits := _latest(noise, "random_bits").outputs[0].size) == result.size:
        if p.dtype.itemsize >= 4:
            return _by_law("bernoulli", node, [key], coin, p)
        return _by_law(
            "bernoulli", node, [key], lambda p: coin(_on_grid(_real(p), spacing, 0.0)), p
        )
    # This is mode="high", whose second uniform refines the first.
    _require(bits == 2 * result.size)
    plain = _by_law("bernoulli", node, [key], coin, _made_by(p, "sub").inputs[0])

    def refined(u: Array, second: Array, p: Array) -> Array:
        return plain.function(u, _on_grid(_real(p), float(jnp.finfo(u.dtype).eps), second))

    return dataclasses.replace(plain, noises=[*plain.noises] * 2, function=refined)


def _real(x: Array) -> Array:
    return jnp.asarray(x, real_dtype())


@jax.custom_jvp
def _on_grid(p: Array, spacing: float, offset: Array) -> Array:
    """Round p up to a grid, but keep its slope. With a uniform offset, its mean stays p."""
    return spacing * jnp.ceil(p / spacing - offset)


_on_grid.defjvps(lambda tangent, result, *_: jnp.broadcast_to(tangent, result.shape), None, None)


def coin(p: Array) -> dist.Distribution:
    """Give the law of `uniform < p`."""
    return dist.Bernoulli(clamped(p, *jnp.array([0, 1], p.dtype)))


@jax.custom_jvp
def _softmax(logits: Array) -> Array:
    """Compute a softmax, whose weights are all 0 if the logits are all minus infinity."""
    return jnp.where((logits == -jnp.inf).all(-1, keepdims=True), 0, jax.nn.softmax(logits))


@_softmax.defjvp
def _softmax_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """Differentiate the softmax, ignoring the slope of a logit of minus infinity."""
    probs = _softmax(*primals)
    slopes = probs * jnp.where(probs > 0, tangents[0], 0)
    return probs, slopes - probs * slopes.sum(-1, keepdims=True)


def _choosing(weights: Array) -> dist.Distribution:
    """Make the law of a weighted choice. If every weight is 0, JAX chooses the first outcome."""
    is_first = jnp.arange(weights.shape[-1]) == 0
    probs = _or_else(weights, is_first.astype(weights.dtype))
    probs = probs / probs.sum(-1, keepdims=True)
    return dist.Bernoulli(probs[..., 1]) if probs.shape[-1] == 2 else dist.Categorical(probs)


@jax.custom_jvp
def _or_else(weights: Array, others: Array) -> Array:
    return jnp.where((weights == 0).all(-1, keepdims=True), others, weights)


_or_else.defjvps(lambda t, _, w, __: jnp.where((w == 0).all(-1, keepdims=True), 0, t), None)


def _categorical(node: Node) -> Sample:
    scores, (axis,) = _made_by(node.inputs[0], "add"), node.params["axes"]
    key, logits = _own_key(scores.inputs[0], node.inputs[0]), scores.inputs[1]

    def last(x: Array) -> Array:
        return jnp.moveaxis(jnp.broadcast_to(_real(x), node.inputs[0].shape), axis, -1)

    def by_law(weights: Callable[..., Array], *operands: Value) -> Sample:
        def law(*given: Array) -> dist.Distribution:
            return _choosing(weights(*map(last, given)))

        return _by_law("categorical", node, [key], law, *operands)

    if weights := _under_a_logarithm(logits):
        return by_law(lambda weights: weights, weights)
    if parts := _affine_in_a_logarithm(logits):
        return by_law(_tempered, *parts)
    return by_law(_softmax, logits)


def _under_a_logarithm(value: Value) -> Value | None:
    """Find `p`, if the value is `log(p)` rearranged. A probability of 0 then keeps its slope."""
    if not (node := value.node):
        return None
    if node.name == "log":
        return node.inputs[0]
    is_move = _is_layout(value) or node.name in ("gather", "dynamic_slice")
    if not (is_move and len(node.outputs) == 1 and (inner := _under_a_logarithm(node.inputs[0]))):
        return None
    if (filler := node.params.get("fill_value")) is not None:
        # An index out of range gives the filler.
        fill = functools.partial(walker.bind, node.params["equation"], fill_value=math.exp(filler))
        return graph.emit(lambda *operands: fill(*operands)[0], inner, *node.inputs[1:])
    return graph.with_inputs(node, [inner, *node.inputs[1:]]).outputs[0]


def _affine_in_a_logarithm(value: Value) -> tuple[Value, Value, Value] | None:
    """Find p, a and b, if the value is `a * log(p) + b`, as with a temperature or a mask."""
    if p := _under_a_logarithm(value):
        return p, graph.constant(np.ones(value.shape, value.dtype)), graph.zeros_like(value)
    if not (node := value.node) or len(node.outputs) > 1:
        return None
    places = {"add": (0, 1), "mul": (0, 1), "sub": (0,), "div": (0,)}.get(node.name, ())
    for place in (0,) if _is_layout(value) else places:
        is_whole = _is_layout(value) or node.inputs[place].shape == value.shape
        if is_whole and (parts := _affine_in_a_logarithm(node.inputs[place])):
            p, a, b = (
                graph.with_inputs(node, with_leaves(list(node.inputs), {place: x})).outputs[0]
                for x in parts
            )
            if _is_layout(value):
                return p, a, b
            return parts[0], parts[1] if node.name in ("add", "sub") else a, b
    return None


@jax.custom_jvp
def _tempered(p: Array, a: Array, b: Array) -> Array:
    return _softmax(a * jnp.log(p) + b)


@_tempered.defjvp
def _tempered_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    """Differentiate the tempered softmax.

    At p = 0, the slope of `p ** a` is 0, 1 or infinite. A huge number stands for the last.
    """
    (p, a, b), (dp, da, db), probs = primals, tangents, _tempered(*primals)
    safe = jnp.where(p > 0, p, 1)
    log_total = jax.nn.logsumexp(a * jnp.log(p) + b, -1, keepdims=True)
    at_zero = jnp.where(a == 1, jnp.exp(b - log_total), jnp.where(a < 1, 1e15, 0))
    in_p = jnp.where(p > 0, probs * a / safe, jnp.where(jnp.isfinite(log_total + b), at_zero, 0))
    slopes = in_p * dp + probs * jnp.where(probs > 0, jnp.log(safe) * da + db, 0)
    return probs, slopes - probs * slopes.sum(-1, keepdims=True)


def _choice(node: Node) -> Sample:
    """Recognise `choice` with `p`, which looks a uniform up in the running sums."""
    _require(graph.called_function(node.params["equation"]) == "searchsorted")
    sums, query = node.inputs
    cumulative = _made_by(sums, "cumsum")
    key = _own_key(_latest(query, "random_bits").outputs[0], node.outputs[0])
    axis, rank = cumulative.params["axis"], len(sums.shape)
    batch = sums.shape[:axis] + sums.shape[axis + 1 :]
    _require(rank <= 2 and batch in ((), key.shape) and query.shape == node.outputs[0].shape)

    def law(p: Array) -> dist.Distribution:
        p = jnp.moveaxis(p, axis, -1)
        return _choosing(jnp.expand_dims(p, range(rank - 1, len(query.shape))))

    return _by_law("choice", node, [key], law, *cumulative.inputs)


def _geometric(node: Node) -> Sample:
    noise, log_failure = _made_by(node.inputs[0], "div").inputs
    key = _own_key(noise, node.outputs[0])

    minus_p = _made_by(_unmoved(log_failure), "log1p").inputs[0]
    (minus_p,) = graph.rewired([log_failure], {_unmoved(log_failure): minus_p})
    return _by_law("geometric", node, [key], lambda x: dist.Geometric(-x), minus_p, shift=-1)


def _poisson(node: Node) -> Sample:
    align: Align
    if node.name == "random_poisson":
        keys, (rate, align) = [_key_of(node)], (node.inputs[1], jnp.asarray)
        _require(rate.shape == node.outputs[0].shape)
    else:
        rate, align = _compared(node, "eq")
        _require(not node.location.is_in("_poisson_knuth", "_poisson_rejection"))
        keys = [_key_of(_latest(node.inputs[1], "while"))]
    return _by_law(
        "poisson", node, keys, lambda rate: dist.Poisson(align(rate)), rate, splits_its_key=True
    )


def _binomial(node: Node) -> Sample:
    """Recognise `binomial`, which ends by choosing between successes and count less failures."""
    count, failures = _made_by(node.inputs[1], "sub").inputs
    _require(_unmoved(failures) is _unmoved(node.inputs[2]))
    (probs, align), key = _compared(node, "lt"), _key_of(_latest(failures, "while"))
    rounding = _unmoved(count).node

    def law(count: Array, probs: Array) -> dist.Distribution:
        return dist.Binomial(count, align(probs))

    _require(rounding and rounding.name in ("floor", "convert_element_type"))
    return _by_law("binomial", node, [key], law, count, probs, splits_its_key=True)


def _gamma(node: Node) -> Sample:
    (key, shape), (result,) = node.inputs, node.outputs
    _require(shape.shape == result.shape)
    law = functools.partial(dist.Gamma, scale=1.0)
    plain = _by_law("gamma", node, [key], law, shape, splits_its_key=True)
    if not node.params["log_space"]:
        return plain

    def logarithm(u: Array, e: Array, shape: Array) -> Array:
        """Draw a log-gamma by Marsaglia and Tsang's boost of the shape, which avoids underflow."""
        return (jnp.log(_drawn(law(shape + 1), u)) - e / shape).astype(result.dtype)

    noises = [*plain.noises, ("exponential", result.shape)]
    return dataclasses.replace(plain, noises=noises, function=logarithm)


def _beta(node: Node) -> Sample:
    parts = [_made_by(part, "exp") for part in _made_by(node.inputs[1], "add").inputs]
    gammas = [_made_by(_made_by(part.inputs[0], "sub").inputs[0], "random_gamma") for part in parts]
    keys, shapes = zip(*(gamma.inputs for gamma in gammas), strict=True)
    _require(node.inputs[0] is parts[0].outputs[0])
    _require(all(shape.shape == node.outputs[0].shape for shape in shapes))
    return _by_law("beta", node, keys, dist.Beta, *shapes, splits_its_key=True)


# The last operation, the function of JAX that it lies in, and how to read it.
_SAMPLERS: list[tuple[str, str, Callable[[Node], Sample]]] = [
    ("random_bits", "", _bits),
    ("sub", "_uniform", _uniform),
    ("mul", "_uniform", _uniform),
    ("mul", "_normal_real", _normal),
    ("neg", "_exponential", _exponential),
    ("neg", "_gumbel", _gumbel),
    ("lt", "_bernoulli", _bernoulli),
    ("argmax", "_categorical", _categorical),
    ("jit", "choice", _choice),
    ("floor", "_geometric", _geometric),
    ("random_poisson", "", _poisson),
    ("select_n", "_poisson", _poisson),
    ("select_n", "binomial", _binomial),
    ("random_gamma", "", _gamma),
    ("div", "_beta", _beta),
]


def plain_uniforms(nodes: Sequence[Node]) -> Iterator[tuple[Value, Value]]:
    """Make `uniform` affine in its noise: `minval + u * max(maxval - minval, 0)`.

    JAX takes the larger of `minval` and the draw instead, which would hide that.
    """
    compared = {value for node in nodes if node.name == "eq" for value in node.inputs}
    for node in nodes:
        # A comparison with the result belongs to a derivative that the function itself takes.
        if node.name == "max" and node.location.is_in("_uniform"):
            try:
                _require(node.outputs[0] not in compared)
                yield node.outputs[0], _stretched(node)
            except _NoMatch:
                continue


def _stretched(node: Node) -> Value:
    shifted = _made_by(_unmoved(node.inputs[1]), "add")
    scaled = _made_by(_unmoved(shifted.inputs[0]), "mul")
    unit, span = scaled.inputs
    _require(node.inputs[1].shape == node.outputs[0].shape)
    high, low = map(constant_of, _made_by(_unmoved(span), "sub").inputs)
    if high is None or low is None or not np.all(high > low):
        width = graph.emit(lambda x: clamped(x, *jnp.array([0, math.inf], x.dtype)), span)
        (product,) = graph.with_inputs(scaled, [unit, width]).outputs
        return graph.rewired([node.inputs[1]], {scaled.outputs[0]: product})[0]
    is_unit = np.all(high == 1) and np.all(np.abs(low) < 1e-30)
    is_as_drawn = unit.size == 1 or (shifted.inputs[0].node, node.inputs[1].node) == (
        scaled,
        shifted,
    )
    return (
        unit if is_unit and is_as_drawn and unit.shape == node.outputs[0].shape else node.inputs[1]
    )
