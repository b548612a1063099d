"""`DPA` on an event model: the pathwise derivative, and coupled runs for its other terms.

As theta moves, the lives shift, and `IPA` follows that. But two events may also change places, a
memoryless clock may ring once more, or an input may cross a level. Each of those is a term: a
weight, times the gap between the futures of two runs that part there. `terms` and `windows` have
the weights, and `coupling` follows the runs. See Fu and Hu (1997), "Conditional Monte Carlo".

For example, in a queue with the arrival rate theta, a stretch of time t adds the weight t, times
the effect of one more arrival at a random moment within it.

An event has many terms, and following a pair is dear. So one of them is drawn in proportion to its
weight, and offered to the same reservoir that chains use.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxgrad._analysis.dependence import moves_along
from jaxgrad._common.trees import (
    Array,
    Packed,
    PyTree,
    select,
    with_leaves,
)
from jaxgrad._model.events.problem import process_of
from jaxgrad._model.events.process import SemiMarkovProcess
from jaxgrad._model.events.run import RUNNING, Run, child, nan_if_faulty
from jaxgrad._model.problem import Problem
from jaxgrad.engine.fusion import computed_once
from jaxgrad.engine.sampling import Independent
from jaxgrad.engine.splitmix import Word
from jaxgrad.engine.streams import Counters, Purpose, Streams
from jaxgrad.engine.summation import sum_rows
from jaxgrad.methods.events import coupling, structure, terms
from jaxgrad.methods.events.context import Path, first_path, next_event
from jaxgrad.methods.events.ipa import EventIPA
from jaxgrad.methods.events.needed import needed_terms, term_titles
from jaxgrad.methods.jumps.base import JumpMethod
from jaxgrad.methods.jumps.reservoir import CoupledPaths
from jaxgrad.methods.jumps.systematic_sampling import choose_one
from jaxgrad.methods.shared.base import Coverage, Method, Profile
from jaxgrad.methods.shared.batch import Batch
from jaxgrad.methods.shared.modes import forward
from jaxgrad.methods.shared.setting import Setting

_FAILURE_HINT = (
    "Perhaps a rate, a life or a law has an infinite derivative here. Or a run with one more "
    "event, or two in the other order, meets a fault: try FDC(), which would name it."
)


@dataclasses.dataclass(frozen=True)
class EventDPA(Method):
    """Each event offers the reservoir one of its terms, drawn in proportion to their weights."""

    jumps: JumpMethod
    is_default: bool = False
    _static = ("jumps", "is_default")

    def _resolve(self, problem: Problem, order: int) -> Method:
        if not order:
            return EventIPA()
        structure.require_followable(problem)
        return EventDPA(self.jumps) if needed_terms(problem) else EventIPA()

    def _prepare(
        self, problem: Problem, theta: Array, setting: Setting, scheme: Independent | None
    ) -> Setting:
        if any(kind.uses_kernel for kind in needed_terms(problem)):
            return setting._replace(bandwidth=np.ones((), theta.dtype))
        return setting

    def _gradient(
        self, problem: Problem, theta: Array, streams: Streams, setting: Setting
    ) -> tuple[Array, Array]:
        scale = setting.scale_of(theta if theta.ndim == 1 else theta[:, 0])
        kinds = needed_terms(problem, self.jumps.slots, scale, setting.bandwidth)
        return _Walk(problem, theta, streams, kinds).finish(self.jumps.slots)

    def _coverage(self, problem: Problem) -> list[Coverage]:
        held = problem.deciding.discrete
        return [Coverage(problem, self, held, adds_jump_terms=True, is_searchable=False)]

    def _side_paths(self, problem: Problem) -> float:
        retaken = 4 if process_of(problem).transitions.lives else 2
        return 2 * self.jumps.slots + retaken

    def _profile(self, problem: Problem, order: int) -> Profile:
        titles, uses_kernel = (
            term_titles(problem),
            any(k.uses_kernel for k in needed_terms(problem)),
        )
        label = f"DPA, with terms for {', '.join(titles)}" if titles else "IPA"
        return (
            super()
            ._profile(problem, order)
            ._replace(
                label=f"Auto: {label}" if self.is_default else label,
                failure_hint=_FAILURE_HINT,
                copies=2 * self.jumps.slots + 2,
                has_rare_terms=uses_kernel,
                uses_kernel=uses_kernel,
                is_default=self.is_default,
            )
        )


class _Progress(NamedTuple):
    """A chunk part of the way through. Each derivative has a leading axis over theta."""

    round: Array
    path: Path
    slopes: list[Array]  # of the leaves of the path that move
    memories: list[PyTree]
    usual: Array  # for each parameter, the sum of the sizes of its weights so far
    reservoir: CoupledPaths
    value: Array
    gradient: Array


class _Walk:
    """It carries the derivatives itself, for their sizes decide which terms to follow."""

    def __init__(
        self, problem: Problem, theta: Array, streams: Streams, kinds: list[terms.Terms]
    ) -> None:
        self.problem, self.theta, self.streams, self.kinds = problem, theta, streams, kinds
        self.process: SemiMarkovProcess = process_of(problem)
        self.batch = Batch(problem, theta, streams)
        moves = jax.tree.leaves(moves_along(self._start, self._step, theta))
        self.moving = [place for place, does in enumerate(moves) if does]

    def finish(self, slots: int) -> tuple[Array, Array]:
        path, width = self._start(self.theta), self.batch.width
        size, outputs = len(self.theta), self.problem.outputs.size
        runs = jax.tree.map(lambda leaf: jnp.stack([leaf, leaf]), path.run)
        first = _Progress(
            jnp.uint32(0),
            path,
            forward(lambda theta: self._moving(self._start(theta)), self.theta)[1],
            [self.batch.each(kind.remember, path.run) for kind in self.kinds],
            jnp.zeros((size, width)),
            CoupledPaths.empty(runs, slots, (size, width)),
            jnp.zeros((outputs, width)),
            jnp.zeros((size, outputs, width)),
        )

        def goes_on(now: _Progress) -> Array:
            return ((now.path.run.status == RUNNING) | (now.reservoir.priority > 0)).any()

        last = lax.while_loop(goes_on, self._round, first)
        return last.value * nan_if_faulty(last.path.run), last.gradient

    def _start(self, theta: Array) -> Path:
        batch = Batch(self.problem, theta, self.streams)
        return batch.each(functools.partial(first_path, self.process), batch.uniforms(0)["u"])

    def _moving(self, path: Path) -> list[Array]:
        leaves = jax.tree.leaves(path)
        return [leaves[place] for place in self.moving]

    def _next_event(self, theta: PyTree, path: Path) -> Packed:
        return next_event(
            self.process, theta, path, "memoryless", self.process.transitions.chain.discrete
        )

    def _step(self, theta: Array, path: Path) -> tuple[Path, Path]:
        batch = Batch(self.problem, theta, self.streams)
        return batch.each(lambda *lane: self._next_event(*lane)[0], path), path

    def _event(self, now: _Progress, auxiliary: Counters) -> Packed:
        """The main path's next event, and the derivatives of its path, cost and measures."""

        def lane(theta: PyTree, path: Path, memories: list[PyTree], auxiliary: Counters) -> Packed:
            path, cost, context = self._next_event(theta, path)
            found = [
                k.measure(context, m, auxiliary) for k, m in zip(self.kinds, memories, strict=True)
            ]
            x = {name: context.step.x[name] for name in self.process.transitions.inputs}
            seen = path, cost, (context.before, context.event, x), [details for _, details in found]
            return (self._moving(path), cost, [values for values, _ in found]), seen

        def chunk(theta: Array, moving: list[Array]) -> PyTree:
            path = with_leaves(now.path, dict(zip(self.moving, moving, strict=True)))
            batch = Batch(self.problem, theta, self.streams)
            return batch.each(lane, path, now.memories, auxiliary)

        def along(direction: Array, slopes: list[Array]) -> Packed:
            tangents = jnp.broadcast_to(direction, self.theta.T.shape).T, slopes
            return jax.jvp(chunk, (self.theta, self._moving(now.path)), tangents, has_aux=True)[1:]

        return jax.vmap(along, out_axes=(0, None))(jnp.eye(len(self.theta)), now.slopes)

    def _round(self, now: _Progress) -> _Progress:
        spare = self.streams.fork(Purpose.FINDING).fork(now.round)
        (slopes, cost_slopes, measures), (path, cost, taken, details) = self._event(now, spare)
        now = now._replace(path=path, slopes=slopes, value=now.value + cost)
        now = now._replace(round=now.round + 1, gradient=now.gradient + cost_slopes)
        weighed = [
            self.batch.each(lambda _, *lane, kind=kind: kind.weigh(*lane), *each)
            for kind, *each in zip(self.kinds, measures, details, now.memories, strict=True)
        ]
        weights = [w for w, _ in weighed]
        usual = computed_once(now.usual + sum(sum_rows(jnp.abs(w).swapaxes(0, 1)) for w in weights))
        auxiliary = self.streams.fork(Purpose.RESERVOIR).block(3 * now.round, 3)
        index, direction, priority = _choose(weights, usual / now.round, auxiliary[0])
        fork = functools.partial(self._fork, [w.shape[1] for w in weights])
        runs, gap, counts = self.batch.each(fork, taken, details, index, auxiliary[1], spare.state)
        new = CoupledPaths(runs, direction, priority).kept(counts)
        new, gap = jax.tree.map(lambda leaf: leaf[None], (new, gap))

        advance = functools.partial(
            self.batch.each, functools.partial(coupling.advance, self.process)
        )
        runs, gaps = jax.vmap(advance)(now.reservoir.paths)
        reservoir = coupling.unmerged(now.reservoir._replace(paths=runs))
        return now._replace(
            memories=[memory for _, memory in weighed],
            usual=usual,
            reservoir=reservoir.admit(coupling.unmerged(new), auxiliary[2:]),
            gradient=now.gradient + new.term(gap) + now.reservoir.term(gaps),
        )

    def _fork(
        self,
        counts: list[int],
        theta: PyTree,
        taken: Packed,
        details: list[PyTree],
        index: Array,
        uniform: Array,
        seed: Word,
    ) -> tuple[Run, Array, Array]:
        before, event, x = taken
        first, second = (child(seed, np.array(place)) for place in (2**30, 2**30 + 1))
        now, fork = terms.ForkContext(theta, before, event, x, uniform, first), None
        for kind, found, count in zip(self.kinds, details, counts, strict=True):
            own = kind.fork(now, found, index)
            fork, index = select(index >= 0, own, fork) if fork else own, index - count
        assert fork
        return *coupling.part(self.process, theta, now.before, fork, second), jnp.asarray(
            fork.counts
        )


def _choose(weights: list[Array], usual: Array, uniform: Array) -> tuple[Array, Array, Array]:
    """One term's index, and the direction and priority whose product is its unbiased weight.

    Sizes count against those that are usual for their parameter, so that each gets its share.
    """
    every = jnp.concatenate(weights, axis=1)
    sizes = computed_once(sum_rows(jnp.abs(every) * jnp.where(usual > 0, 1 / usual, 0)[:, None]))
    index, total = choose_one(sizes, uniform)
    chosen = np.arange(len(sizes))[:, None] == index
    size = sum_rows(jnp.where(chosen, sizes, 0))
    weight = sum_rows(jnp.where(chosen, every, 0).swapaxes(0, 1))
    return index, computed_once(weight * jnp.where(size > 0, 1 / size, 0)), total
