"""The result of an estimation."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable
from typing import Any, Literal, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

from jaxgrad._common import checks
from jaxgrad._common.errors import Status
from jaxgrad._common.table import Row, Tabular
from jaxgrad._common.trees import (
    Array,
    Layout,
    OwnTree,
    PyTree,
    Record,
    Tree,
    entries,
    in_float64,
    is_traced,
    nest,
    real_dtype,
)
from jaxgrad.engine.moments import Moments, reciprocal

QUANTITIES = ("value", "grad", "hessian")


class Recipe(NamedTuple):
    """A recipe holds what must agree for two estimates to be parts of one."""

    model: str
    method: str
    sampling: str
    order: int
    precision: str
    default_step: int | None  # A default difference step was chosen for this n.
    # This hashes the model's own rules. It is None in an estimate that an earlier release stored.
    derivative_rules: str | None = None


@dataclasses.dataclass(frozen=True)
class Provenance(Record):
    """Which replications of which experiment an estimate holds."""

    key: Array
    theta: Array
    # These are the numbers inside the method, and any bounds that cut its steps short.
    options: PyTree
    recipe: Recipe
    ranges: tuple[tuple[int, int], ...]
    _static = ("recipe", "ranges")


@dataclasses.dataclass(frozen=True)
class _MethodInWords:
    """`Estimate.method` as a tree's metadata, which must be equal for results to be stacked.

    What follows "Auto:" is left out of that, for it may change with theta and with the key.
    """

    asked: str
    whole: str = dataclasses.field(compare=False)


def t_interval(centre: PyTree, stderr: PyTree, dof: int, level: float) -> tuple[PyTree, PyTree]:
    """Give the lower and upper ends of Student's interval, for each leaf."""
    level = checks.fraction("level", level)
    factor = float(special.stdtrit(max(dof, 1), (1 + level) / 2))
    low = jax.tree.map(lambda c, s: c - factor * s, centre, stderr)
    return low, jax.tree.map(lambda c, s: c + factor * s, centre, stderr)


@dataclasses.dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Estimate(Record, Tabular):
    """An expectation and its derivatives, each with its standard error.

    Attributes:
        value, value_stderr: Shaped like the model's output.
        grad, grad_stderr: Shaped like theta; for several outputs, like `jax.jacobian`.
        hessian, hessian_stderr: Shaped like `jax.hessian` with `order=2`, and otherwise None.
        n: The number of replications.
        method: What was run, in words.
        status: A `Status`. Under `jit`, it carries what would have been raised.
        carriers: From `estimate`, shaped like `grad`: in effect, how many replications carry each
            entry's variance. With only a few, its interval cannot be trusted. 0 if none varied.
        ess: From `sweep`, the effective sample size at each theta, and otherwise None.
        reached: From a `tail_probability` whose status is `NOT_REACHED`, the highest level that any
            run came to. Otherwise None.
    """

    value: OwnTree
    value_stderr: OwnTree
    grad: OwnTree
    grad_stderr: OwnTree
    hessian: OwnTree = None
    hessian_stderr: OwnTree = None
    n: int
    method: str
    status: Array | Status = Status.OK
    ess: Array | None = None
    carriers: OwnTree = None
    reached: Array | None = None
    _dof: int
    _origin: Provenance | None = None
    _static = ("n", "method", "_dof")

    def interval(
        self, level: float = 0.95, of: Literal["value", "grad", "hessian"] = "grad"
    ) -> tuple[PyTree, PyTree]:
        """Give `(low, high)`: Student's interval for each entry of the gradient, or of `of`."""
        checks.one_of("of", of, self._quantities)
        return t_interval(getattr(self, of), getattr(self, f"{of}_stderr"), self._dof, level)

    def merge(self, *others: "Estimate") -> "Estimate":
        """Merge estimates into the one that a single run of all their replications would give.

        The parts come from `estimate` with the same arguments, but for `start` and `n`.
        """
        parts = (self, *others)
        ranges = _joined_ranges(parts)
        assert self._origin is not None
        copies = self.n // (self._dof + 1)
        merged: dict[str, OwnTree] = {}
        for quantity in self._quantities:
            layout = Layout.of(getattr(self, quantity))
            moments = functools.reduce(Moments.merge, (part._moments(quantity) for part in parts))
            merged[quantity] = layout.unflatten(moments.mean)
            merged[f"{quantity}_stderr"] = layout.unflatten(moments.stderr)
            if quantity == "grad":
                merged["carriers"] = layout.unflatten(moments.carriers)
        n = sum(part.n for part in parts)
        return self._replace(
            **to_device(merged),
            n=n,
            status=Status.OK,
            _dof=n // copies - 1,
            _origin=self._origin._replace(ranges=ranges),
        )

    def apply(self, function: Callable[[OwnTree], OwnTree]) -> "Estimate":
        """Estimate `function(value)`, such as a ratio of two means, and its gradient.

        Its standard errors are bounds, which hold however the outputs are correlated.
        """
        outputs = Layout.of(self.value)
        mean, error = (jnp.asarray(outputs.flatten(t)) for t in (self.value, self.value_stderr))
        first = outputs.structure.flatten_up_to(self.grad)[0]
        parameters = Layout.of(jax.tree.map(lambda x: x[(0,) * len(outputs.shapes[0])], first))
        slope, slope_error = (as_matrix(t, outputs) for t in (self.grad, self.grad_stderr))
        results = Layout.of(function(self.value))

        def flat(mean: Array) -> Array:
            return jnp.asarray(results.flatten(function(outputs.unflatten(mean))))

        def gradient(mean: Array) -> Array:
            return jax.vmap(lambda row: jax.jvp(flat, (mean,), (row,))[1])(slope)

        reach, bend = (jnp.abs(jax.jacfwd(f)(mean)) for f in (flat, gradient))
        errors = (reach * error).sum(-1), (slope_error[:, None] * reach + bend * error).sum(-1)
        fields = as_fields([flat(mean), gradient(mean)], list(errors), None, results, parameters)
        return self._replace(
            **fields, hessian=None, hessian_stderr=None, carriers=None, _origin=None
        )

    def records(self) -> list[Row]:
        """List a row for each number: its name, estimate, standard error and 95% interval."""
        columns = "quantity", "estimate", "stderr", "low", "high"
        return [
            dict(zip(columns, row, strict=True))
            for name in self._quantities
            for row in entries(
                name, getattr(self, name), getattr(self, f"{name}_stderr"), *self.interval(of=name)
            )
        ]

    def _flatten(self) -> tuple[list[Any], Any]:
        words = _MethodInWords(self.method.partition(": ")[0], self.method)
        return Record._flatten(self._replace(method=words))

    @classmethod
    def _unflatten(cls, metadata: Any, children: Any) -> Self:
        est = super()._unflatten(metadata, children)
        vars(est)["method"] = vars(est)["method"].whole
        return est

    @property
    def _quantities(self) -> tuple[Literal["value", "grad", "hessian"], ...]:
        return ("value", "grad") if self.hessian is None else ("value", "grad", "hessian")

    def _moments(self, quantity: str) -> Moments:
        mean, stderr = (in_float64(getattr(self, quantity + end)) for end in ("", "_stderr"))
        count = self._dof + 1.0
        squares = stderr**2 * count * self._dof if self._dof else np.zeros_like(mean)
        known = quantity == "grad" and self.carriers is not None
        concentration = reciprocal(in_float64(self.carriers)) if known else np.zeros_like(mean)
        return Moments(
            count, mean, np.zeros_like(mean), squares, np.zeros_like(mean), concentration
        )

    def _caption(self) -> str:
        trouble = "".join(f", {Status(int(s)).name}" for s in np.unique(self.status) if s)
        return f"{self.method} (n = {self.n:,}, 95% intervals{trouble})"

    def _notes(self) -> list[str]:
        if self.ess is None:
            return []
        return [f"Effective sample size: {np.min(self.ess):,.0f} to {np.max(self.ess):,.0f}"]


def as_matrix(grad: PyTree, outputs: Layout) -> Array:
    """Arrange a gradient as a matrix, with parameters in its rows and outputs in its columns."""
    blocks = zip(outputs.structure.flatten_up_to(grad), outputs.shapes, strict=True)
    rows = [[x.reshape(math.prod(shape), -1) for x in jax.tree.leaves(b)] for b, shape in blocks]
    return jnp.block(rows).T


def to_device(tree: Tree, put: Callable[[OwnTree], OwnTree] = jax.device_put) -> Tree:
    """Turn each leaf into a JAX array in the working precision. A traced tree stays as it is."""
    if is_traced(tree):
        return tree
    dtype = real_dtype()
    return put(jax.tree.map(lambda leaf: np.asarray(leaf, dtype), tree))


@jax.jit
def _put_again(tree: Tree) -> Tree:
    """Put a tree on the device, sooner than `jax.device_put` but compiling for each layout."""
    return tree


def as_fields(
    centres: list[Array],
    stderrs: list[Array],
    carriers: Array | None,
    outputs: Layout,
    parameters: Layout,
) -> dict[str, OwnTree]:
    """Give the numeric fields of an `Estimate`, from arrays with the outputs on their last axis."""
    fields = {} if carriers is None else {"carriers": nest(carriers.T, outputs, parameters)}
    for order, (name, *arrays) in enumerate(zip(QUANTITIES, centres, stderrs, strict=False)):
        for suffix, array in zip(("", "_stderr"), arrays, strict=True):
            fields[name + suffix] = nest(array.T, outputs, *[parameters] * order)
    return to_device(fields, _put_again if len(jax.tree.leaves(fields)) <= 64 else jax.device_put)


def _joined_ranges(parts: tuple[Estimate, ...]) -> tuple[tuple[int, int], ...]:
    """Check that the parts are disjoint parts of one experiment, and give their ranges."""
    origins = [getattr(part, "_origin", None) for part in parts]
    first = origins[0]
    for part, origin in zip(parts, origins, strict=True):
        if first is None or origin is None or origin.recipe.sampling == "sobol":
            raise ValueError(
                "Only results of jg.estimate can be merged, and not those on Sobol points."
            )
        if is_traced(part) or np.ndim(part.status):
            raise ValueError("Merge single estimates, outside jit and vmap.")
        if part.status in (Status.NON_FINITE, Status.NOT_APPLICABLE):
            raise ValueError(
                f"Cannot merge an estimate whose status is {Status(int(part.status)).name}."
            )
        differing = [
            name.replace("_", " ")
            for name in Recipe._fields
            if getattr(origin.recipe, name) != getattr(first.recipe, name)
            if name != "derivative_rules" or None not in (origin.recipe[-1], first.recipe[-1])
        ] + [
            label
            for name, label in [
                ("key", "key"),
                ("theta", "theta"),
                ("options", "step, baseline or bounds"),
            ]
            if not _equal(getattr(origin, name), getattr(first, name))
        ]
        if differing:
            raise ValueError(
                f"Cannot merge estimates that differ in their {' and '.join(differing)}. Run each "
                "part with the same arguments but for start and n, and give any step explicitly."
            )
    ranges = sorted(span for origin in origins if origin for span in origin.ranges)
    for (_, stop), (start, end) in itertools.pairwise(ranges):
        if start < stop:
            raise ValueError(
                f"Cannot merge estimates that overlap: replications {start:,} to "
                f"{min(stop, end) - 1:,} would count twice. Give each part its own start."
            )
    return tuple(ranges)


def _equal(first: PyTree, second: PyTree) -> bool:
    a, b = jax.tree.leaves(first), jax.tree.leaves(second)
    return len(a) == len(b) and all(map(np.array_equal, a, b))
