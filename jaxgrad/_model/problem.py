"""A model of any form, at one shape of theta, as the estimators see it: a recursion."""

import dataclasses
import functools
import math
from collections.abc import Callable, Collection, Hashable, Iterable, Mapping
from typing import Any, Literal, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxgrad._common import checks
from jaxgrad._common.static_leaves import StaticLeaves, with_static_leaves, without_static_leaves
from jaxgrad._common.trees import (
    Array,
    ArrayLike,
    Layout,
    OwnTree,
    Packed,
    PyTree,
    real_dtype,
    static_result,
)
from jaxgrad._model.cache import Cache, remembered
from jaxgrad._model.inputs import Drawn, Inputs, Laws, draw_in_stages, is_staged
from jaxgrad._model.mistakes import (
    checked_arrays,
    checked_step,
    plain_errors,
    require_one_precision,
)
from jaxgrad.dist import Distribution
from jaxgrad.dist._finite import Atomic
from jaxgrad.engine.sampling import Independent
from jaxgrad.engine.streams import Streams
from jaxgrad.engine.summation import StepFunction, sum_batches, sum_steps

T = TypeVar("T")

Payout = Callable[[OwnTree, Array], Array]
IsOver = Callable[[OwnTree], Any] | None
Finding = Literal["never", "unless hand-made", "always"]

# At step t, the positions are `first + t * stride`.
Places = dict[str, tuple[np.ndarray, np.ndarray]]
Variant = Literal["scored", "long run", "as written"]
"""The same model with all that can be in its laws, with only its steps' costs, or in one step."""
MAX_STEP_INPUTS = 100_000_000


class Replay(NamedTuple):
    """A replay tells how one replication went when it was run by itself."""

    steps: int
    fault: Exception | None = None  # The model itself stopped the run short with this error.
    caveat: str = ""  # This is a warning that applies to every replication like it.


class Original(NamedTuple):
    """A plain function as its author wrote it: of theta, and of a vector of so many uniforms."""

    function: Callable[[OwnTree, Array], PyTree]
    uniforms: int


@dataclasses.dataclass(frozen=True)
class Recursion:
    """The functions of a `Chain`. The other forms are chains of one step with an empty state."""

    inputs: Callable[[OwnTree, OwnTree], Any]
    init: Callable[[OwnTree], PyTree]
    step: Callable[[OwnTree, OwnTree, Inputs], tuple[PyTree, PyTree]]
    jumps: Callable[[OwnTree, OwnTree, Inputs], Inputs] | None = None
    horizon: int = 1
    warmup: int = 0
    reduce: str = "sum"
    bounds: Any = None
    # This tells whether its inputs are plain noise, as the uniforms of a Simulator are.
    bare: bool = False
    batch: int = 0  # If this is not 0, each output is the sums over stretches of so many steps.
    finding: Finding = "never"  # This says when jumps that are not declared are to be found.
    # This tells whether no step will cost any more.
    stop: Callable[[OwnTree, OwnTree], Array] | None = None
    # This tells whether its derivative is an estimator's, and not its own.
    is_surrogate: bool = False
    static_leaves: StaticLeaves = ()  # These leaves of the caller's theta are not parameters.
    # Each input's uniforms lie there, if they are not a row for each step.
    places: Places | None = None
    size: int | None = None  # This is the uniforms of a replication, if not those of all its steps.
    note: str = ""  # This says why a function's own loop is not its recursion.
    stand_ins: tuple[str, ...] = ()  # These inputs exist only for the analysis.
    # The recursion was made by rewriting this function, if it is given.
    original: Original | None = None
    variants: Mapping[Variant, Callable[[], "Recursion"]] = dataclasses.field(default_factory=dict)

    def at(self, parameters: Layout) -> "Problem":
        """Give the problem for a theta of these shapes."""
        return Problem(self, parameters)

    def on_first(self) -> dict[str, Any]:
        """Adapt the functions of the state to a new state, a tuple that starts with the old one."""

        def lifted(function: Any) -> Any:
            return function and (lambda theta, carried, *x: function(theta, carried[0], *x))

        return {name: lifted(getattr(self, name)) for name in ("inputs", "jumps", "stop")}


class Problem:
    """A recursion with its shapes worked out and checked: what one step means.

    Its functions act on one replication, and take theta as a tree.

    Attributes:
        trace: The jaxpr of one step, for `_analysis` to read.
        cache: What has been worked out or compiled from it.
        core: The problem whose decisions it makes: itself, unless it was derived from another.
        staged: The inputs whose laws follow other draws of the same step, in the order of drawing.
        has_fixed_length: Whether every run takes the same steps. If not, a run may never end, JAX
            has no reverse mode for it, and its uniforms are only the seed of its draws.
        side_path_work: The cost of one side path, as a multiple of a plain run. On a chain it
            shares the main path's uniforms, which are about half of the work.
        score_work: The cost of one replication by `LR`, in the same unit.
    """

    has_fixed_length = True
    side_path_work, score_work = 0.5, 1.0

    def __init__(self, recursion: Recursion, parameters: Layout) -> None:
        self.recursion, self.parameters = recursion, parameters
        self.steps = recursion.warmup + recursion.horizon
        self.cache, self.core, self._wrappers = Cache(), self, 0
        self._state_types: PyTree = None
        self._rehearsed_steps = 0
        self.shapes: dict[str, tuple[int, ...]] = {}
        with plain_errors(parameters, lambda: list(self.shapes)):
            self.trace = jax.make_jaxpr(self._probe)(self.abstract_theta)
        require_one_precision(self.trace)
        self.size = recursion.size or self.steps * self.per_step
        if self.size > checks.MAX_COUNT:
            raise ValueError(
                f"A replication would take {self.size:,} uniforms, above the limit of "
                f"{checks.MAX_COUNT:,}. Shorten the horizon, and run more replications."
            )

    @property
    def abstract_theta(self) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct((self.parameters.size,), real_dtype())

    @property
    def work(self) -> int:
        """Measure a replication's work by its uniforms or its steps, whichever are more."""
        return max(self.size, self.steps)

    @property
    def deciding(self) -> "Problem":
        """Give the problem in whose step the model's own decisions lie."""
        return self

    @property
    def has_readings(self) -> bool:
        """Tell whether the outputs are read at several times, so that no one step can pay them."""
        return False

    def replay(self, theta: Array, scheme: Independent, index: int) -> Replay:
        """Run one replication by itself.

        With a fixed horizon there is nothing to learn from that.
        """
        return Replay(self.steps)

    def rehearse(self, theta: Array, scheme: Independent) -> str:
        """Run the first replication by itself, raise its fault, and return its caveat.

        One that never ends is found out in a moment, where a chunk of them takes minutes. The first
        that passes tells `work` how long a run is. Later ones do not, or they might compile again.
        """
        steps, fault, caveat = self.replay(theta, scheme, 0)
        if fault:
            raise fault
        self._rehearsed_steps = self._rehearsed_steps or steps
        return caveat

    def alerting(self) -> "Problem | None":
        """Give the problem whose outputs say what the model's author wants warned of, by name."""
        return None

    @remembered
    def variant(self, name: Variant) -> "Problem":
        """Give another reading of the same model, or this problem if it has no such variant."""
        if name not in self.recursion.variants:
            return self
        kept = {"bounds": self.recursion.bounds, "static_leaves": self.recursion.static_leaves}
        return dataclasses.replace(self.recursion.variants[name](), **kept).at(self.parameters)

    def uniforms(self, streams: Streams, t: ArrayLike) -> Inputs:
        """Give the uniforms of step `t` for each input, each of shape (*input's shape, lanes)."""

        def own(name: str, shape: tuple[int, ...]) -> Array:
            if not self.recursion.places:
                return streams.block(t * self.per_step + self.offsets[name], math.prod(shape))
            first, stride = (part.ravel().astype(np.int32) for part in self.recursion.places[name])
            positions = jnp.clip(first + jnp.int32(t) * stride, 0, self.size - 1)
            return jax.vmap(lambda position: streams.block(position, 1)[0])(positions)

        return {name: own(name, shape).reshape(*shape, -1) for name, shape in self.shapes.items()}

    def own_streams(self, streams: Streams) -> Streams:
        """Give the streams that the steps draw from, in replications that have these uniforms."""
        return streams

    def walk(
        self, step: StepFunction, carry: OwnTree, zero: Array, is_over: IsOver, checkpoint: bool
    ) -> tuple[OwnTree, Array]:
        """Run `step(carry, t)` over the horizon, and reduce its terms like the model's costs.

        If the model can stop, steps are skipped once `is_over(carry)`.
        """
        recursion = self.recursion
        if recursion.stop and is_over:
            step = functools.partial(_unless_over, step, is_over, zero)
        loop = (step, carry, zero, self.steps, recursion.warmup, checkpoint)
        if recursion.batch:
            carry, totals = sum_batches(*loop, recursion.batch)
            return carry, totals.swapaxes(0, 1).reshape(-1, zero.shape[-1])
        carry, total = sum_steps(*loop)
        return carry, self.reduced(total)

    def start(self, theta: PyTree) -> OwnTree:
        return self._typed(self.recursion.init(theta))

    def split(self, row: Array) -> Inputs:
        """Split one step's vector of uniforms among the inputs."""
        return {
            name: row[self.offsets[name] :][: math.prod(shape)].reshape(shape)
            for name, shape in self.shapes.items()
        }

    @property
    def medians(self) -> Inputs:
        """Give uniforms of one half, for a trace that needs only their shapes."""
        return self.split(jnp.full(self.per_step, 0.5))

    def draw_by(
        self, theta: PyTree, state: PyTree, pick: Callable[[str, Distribution], Array]
    ) -> tuple[Laws, Inputs]:
        """Make one step's laws and inputs, each input being `pick(name, law)`."""
        return draw_in_stages(self.recursion.inputs(theta, state), pick)

    def draw(
        self,
        theta: PyTree,
        state: PyTree,
        u: Inputs,
        held: Collection[str] = (),
        given: Inputs | None = None,
    ) -> Drawn:
        """Draw one step's inputs by inversion of the uniforms `u`, except any that are `given`.

        Args:
            held: The inputs that pass no derivative. If it is a dict, it has their outcomes.
        """
        outcomes: Inputs = {}

        def pick(name: str, law: Distribution) -> Array:
            if given and name in given:
                return given[name]
            if name not in held:
                return law._draw(u[name])
            outcomes[name] = held[name] if isinstance(held, dict) else law._outcome(u[name])
            return law._value(outcomes[name])

        return Drawn(*self.draw_by(theta, state, pick), outcomes)

    def unaffected(self, x: Inputs, name: str) -> Inputs:
        """Give the inputs that stay as they are when one of them is replaced, and that one."""
        later = self.staged[self.staged.index(name) + 1 :] if name in self.staged else self.staged
        return {other: value for other, value in x.items() if other not in later}

    def advance(
        self, theta: PyTree, state: PyTree, x: Inputs, laws: Laws | None = None
    ) -> tuple[PyTree, Array]:
        """Compute the next state and the flat cost, which is NaN if a law has a bad parameter."""
        state, cost = self.recursion.step(theta, state, x)
        cost = jnp.asarray(self.outputs.flatten(cost))
        if rules := [rule.holds.all() for law in (laws or {}).values() for rule in law._rules()]:
            cost = jnp.where(functools.reduce(jnp.logical_and, rules), cost, jnp.nan)
        return self._typed(state), cost

    def transition(
        self, theta: PyTree, state: PyTree, u: Inputs, drawn: Inputs | None = None
    ) -> tuple[PyTree, Array]:
        """Draw a step's inputs, except those already `drawn`, and give the next state and cost."""
        laws, x, _ = self.draw(theta, state, u, given=drawn)
        return self.advance(theta, state, x, laws)

    def reduced(self, total: Any) -> Array:
        return total / self.recursion.horizon if self.recursion.reduce == "mean" else total

    def levels(self, theta: PyTree, state: PyTree, x: Inputs) -> Inputs:
        """Give the declared levels of each continuous input, along a new leading axis."""
        declared = self.recursion.jumps(theta, state, x) if self.recursion.jumps else {}
        if not isinstance(declared, dict):
            raise TypeError(
                "jumps must return a dict from input names to levels, not a "
                f"{type(declared).__name__}."
            )
        self.check_names("jumps", declared)
        return {
            name: _leading_levels(name, level, np.shape(x[name]))
            for name, level in declared.items()
            if name not in self.discrete
        }

    @remembered
    def inspect(self, name: str, question: Callable[..., T], *details: Hashable) -> T:
        """Ask `question(law, *details)` about the form of an input's law, whatever its values."""

        def ask(flat: Array) -> T:
            theta = self.parameters.unflatten(flat)
            return question(
                draw_medians(self.recursion, theta, self.start(theta))[0][name], *details
            )

        return static_result(ask, self.abstract_theta)

    def check_names(self, who: str, names: Iterable[str]) -> None:
        for name in names:
            if name not in self.shapes:
                raise ValueError(f"{who} names {name!r}, but the inputs are {list(self.shapes)}.")

    def derive(self, **changes: Any) -> "Problem":
        """Make a problem in the same parameters, with some fields of the recursion replaced."""
        changes = {"variants": {}, "original": None} | changes
        derived = dataclasses.replace(self.recursion, **changes).at(self.parameters)
        derived.core, derived._wrappers = self.core, self._wrappers
        return derived

    def extended(self, **changes: Any) -> "Problem":
        """Derive a problem whose state is a tuple that starts with this problem's state."""
        extended = self.derive(**self.recursion.on_first() | {"stop": None} | changes)
        extended._wrappers += 1
        return extended

    def with_own_sites(self) -> "Problem":
        """Make a derived problem its own core, for it makes decisions that the old one does not."""
        return self.recursion.at(self.parameters)

    def paying(self, payout: Payout) -> "Problem":
        """Make the problem whose output is `payout(theta, outputs)`, of this one's flat outputs.

        It shares this one's sites, so the payout must not jump as the outputs move.
        """

        def init(theta: PyTree) -> Packed:
            return self.start(theta), jnp.zeros(self.outputs.size), 0

        def step(theta: PyTree, carry: Packed, x: Inputs) -> tuple[PyTree, Array]:
            state, total, t = carry
            state, cost = self.advance(theta, state, x)
            total += jnp.where(t >= self.recursion.warmup, cost, 0)
            paid = jnp.where(t == self.steps - 1, payout(theta, self.reduced(total)), 0)
            return (state, total, t + 1), paid

        return self.extended(init=init, step=step, horizon=self.steps, warmup=0, reduce="sum")

    def paying_with_jumps(self, payout: Payout) -> "Problem | None":
        """Make the problem of `paying`, with a site for each of the payout's own decisions.

        The result is None if such sites could get no terms.
        """
        return self.paying(payout).derive(finding="always", jumps=None).with_own_sites()

    def flatten(self, theta: PyTree) -> Array:
        """Give the caller's theta as a vector."""
        return self.parameters.flatten(
            without_static_leaves(theta)[0] if self.recursion.static_leaves else theta
        )

    def whole(self, theta: PyTree) -> PyTree:
        """Put the static leaves back into theta, so that it is as the caller has it."""
        return with_static_leaves(theta, self.recursion.static_leaves)

    def core_state(self, state: OwnTree) -> PyTree:
        return functools.reduce(lambda states, _: states[0], range(self._wrappers), state)

    def resized(self, horizon: int, warmup: int, reduce: str = "", batch: int = 0) -> "Problem":
        sizes = {"horizon": horizon, "warmup": warmup, "batch": batch}
        reduce = reduce or self.recursion.reduce
        return self.cache.get(
            (*sizes.values(), reduce), lambda: self.derive(**sizes, reduce=reduce, **self._in_rows)
        )

    @property
    def _in_rows(self) -> dict[str, None]:
        return {"places": None, "size": None} if self.recursion.places else {}

    @remembered
    def row_by_row(self) -> "Problem":
        """Give the same problem, with a row of uniforms for each step."""
        return self.derive(**self._in_rows) if self.recursion.places else self

    @functools.cached_property
    def box(self) -> tuple[Array, Array]:
        return checks.box(self.recursion.bounds, self.parameters)

    def _typed(self, state: PyTree) -> PyTree:
        return jax.tree.map(lambda x, dtype: jnp.asarray(x).astype(dtype), state, self._state_types)

    def _probe(self, flat: Array) -> Packed:
        """Trace one step, to learn the shapes and to find the mistakes that are plain from them."""
        theta = self.parameters.unflatten(flat)
        state = checked_arrays("init", self.recursion.init(theta))
        while True:  # Widen the state's types until a step keeps them: `init` may say 0 for 0.0.
            entries = self.recursion.inputs(theta, state)
            self._note_inputs(entries)
            x = draw_in_stages(entries, functools.partial(_by_inversion, self.medians))[1]
            following, cost = checked_step(self.recursion.step(theta, state, x), state)
            self._state_types = jax.tree.map(_common_type, state, following)
            if self._state_types == jax.tree.map(lambda leaf: leaf.dtype, state):
                break
            state = self._typed(state)
        self.outputs = Layout.of(cost)
        if not self.outputs.size:
            raise ValueError("The model's output is empty. Return a number or a pytree of arrays.")
        levels = self.levels(theta, state, x)
        self.declared = tuple(levels)
        self.abstract_step = jax.tree.map(
            lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), (state, x)
        )
        return following, cost, levels

    def _note_inputs(self, entries: Any) -> None:
        def forms() -> dict[str, tuple[tuple[int, ...], bool]]:
            laws = draw_in_stages(entries, _median)[0]
            return {name: (law._uniforms, isinstance(law, Atomic)) for name, law in laws.items()}

        found = static_result(forms)
        self.staged = tuple(name for name in found if is_staged(entries[name]))
        self.shapes = {name: found[name][0] for name in entries}
        self.discrete = tuple(name for name in entries if found[name][1])
        sizes = [math.prod(shape) for shape in self.shapes.values()]
        self.offsets = {name: sum(sizes[:place]) for place, name in enumerate(entries)}
        self.per_step = sum(sizes)
        if self.per_step > MAX_STEP_INPUTS:
            raise ValueError(
                f"The model draws {self.per_step:,} uniforms at once, above the limit of "
                f"{MAX_STEP_INPUTS:,}. Write it as a Chain, which draws them step by step."
            )


def _unless_over(
    step: StepFunction, is_over: Callable[[OwnTree], Any], zero: Array, carry: OwnTree, t: Array
) -> tuple[OwnTree, Array]:
    return jax.lax.cond(is_over(carry), lambda carry, _: (carry, zero), step, carry, t)


def draw_medians(recursion: Recursion, theta: PyTree, state: PyTree) -> tuple[Laws, Inputs]:
    """Give one step's laws and inputs, for a trace that needs only their forms."""
    return draw_in_stages(recursion.inputs(theta, state), _median)


def _by_inversion(u: Inputs, name: str, law: Distribution) -> Array:
    return law._draw(u[name])


def _median(name: str, law: Distribution) -> Array:
    return law._draw(jnp.full(law._uniforms, 0.5))


def _common_type(before: Array, after: Array) -> np.dtype:
    dtype = jnp.promote_types(before.dtype, after.dtype)
    return real_dtype() if jnp.issubdtype(dtype, jnp.floating) else dtype


def _leading_levels(name: str, level: Array, shape: tuple[int, ...]) -> Array:
    level = jnp.asarray(level, real_dtype())
    if level.shape in ((), shape):
        return jnp.broadcast_to(level, (1, *shape))
    if level.shape[:-1] == shape:
        return jnp.moveaxis(level, -1, 0)
    raise ValueError(
        f"jumps gives levels of shape {level.shape} for {name!r}, whose shape is {shape}. Give one "
        "level for each element, with one more trailing axis for several, and NaN for none."
    )
