"""`history`: one replication of an event model, event by event."""

import dataclasses

import jax
import numpy as np
from jax import lax

from jaxgrad._common import checks
from jaxgrad._common.settings import lenient
from jaxgrad._common.table import Row, Tabular
from jaxgrad._common.trees import Array, OwnTree, Packed, PyTree, Record, entries, select
from jaxgrad._estimation.uniforms import uniforms
from jaxgrad._forms.base import problem_of
from jaxgrad._forms.events import Events
from jaxgrad._model.cache import jitted
from jaxgrad._model.events.problem import process_of
from jaxgrad._model.events.run import ENDED, NOTHING, RUNNING
from jaxgrad._model.problem import Problem
from jaxgrad._running.task import flat_theta


@dataclasses.dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class History(Record, Tabular):
    """A row for the start of a run, and one for each event.

    Attributes:
        time: Of each row.
        event: The clock that fired, such as "service[2]", or "start", "warm-up", "reading" or
            "end".
        state: That just after the event, as a tree with a leading axis.
        outcome: How the run ended, in words.
    """

    time: Array
    event: tuple[str, ...]
    state: OwnTree
    outcome: str
    _static = ("event", "outcome")

    def records(self) -> list[Row]:
        """List a row for each event, with a column for each number of the state."""
        return [
            {"time": float(time), "event": event}
            | dict(entries("state", jax.tree.map(lambda leaf, i=i: leaf[i], self.state)))
            for i, (time, event) in enumerate(zip(self.time, self.event, strict=True))
        ]

    def _caption(self) -> str:
        return f"History of one run: {self.outcome}"


def _recorded(problem: Problem, length: int, flat: Array, u: Array) -> Packed:
    process, theta = process_of(problem), problem.parameters.unflatten(flat)

    def step(carry: Packed, _: object) -> tuple[Packed, PyTree]:
        after, _, event = process.step(theta, carry[0])
        goes_on = (after.status == ENDED) & (carry[1] + 1 < len(process.readings))
        stretch = carry[1] + goes_on
        after = select(goes_on, process.resumed(after, u, stretch), after)
        return (after, stretch), (after.time, event.which, after.state, after.status)

    first = process.resumed(process.start(theta, u), u, 0)
    rest = lax.scan(step, (first, np.int32(0)), length=length)[1]
    return (first.time, NOTHING, first.state, first.status), rest


@lenient
def history(
    model: Events, theta: PyTree, *, key: Array, index: int = 0, most: int = 10_000
) -> History:
    """Record the times, events and states of one replication of `estimate`, even one that fails.

    Args:
        index: The replication.
        most: The events to follow it for, if it does not end before.
    """
    if not isinstance(model, Events):
        raise TypeError(f"history follows a model of Events, not {model!r}.")
    problem, most = problem_of(model, theta), checks.whole_number("most", most, most=10**7)
    process, u = process_of(problem), uniforms(model, theta, key=key, index=index)
    first, rest = jitted(_recorded, problem, most)(flat_theta(problem, theta)[1], u)
    rows = jax.tree.map(lambda a, b: np.concatenate([np.asarray(a)[None], b]), first, rest)
    count = 1 + int((rows[3][:-1] == RUNNING).sum())
    # A candidate of a `Rate` that was thinned out is no event, unless the run ends with it.
    kept = [i for i in range(count) if rows[1][i] != NOTHING or i in (0, count - 1)]
    time, which, state, status = jax.tree.map(lambda column: column[kept], rows)

    def title(number: int, status: int) -> str:
        if number == process.end_event:
            return "end" if status != RUNNING else "warm-up" if process.warmup else "reading"
        return process.transitions.title(number)

    outcomes = {RUNNING: f"its first {most:,} events", ENDED: f"it ended at time {time[-1]:g}"}
    return History(
        time=time,
        event=("start", *map(title, which[1:], status[1:])),
        state=state,
        outcome=outcomes.get(status[-1]) or f"it failed. {process.faults[status[-1]]}.",
    )
