"""Runs a sampler on uniforms that are pushed far into the tails, to see what rare draws do."""

from jaxgrad._common.trees import PyTree
from jaxgrad._running.machine import Job, Machine
from jaxgrad._running.task import Task
from jaxgrad.engine.chunks import Tally
from jaxgrad.engine.sampling import Extreme

_LOOKS = 512  # So many replications look into the tails.


def look_into_the_tails(task: Task, job: Job, arguments: PyTree) -> Tally | None:
    """Run one chunk of extreme replications.

    The result is None if runs have no fixed length, since their uniforms are then only a seed.
    """
    if not task.problem.has_fixed_length:
        return None
    machine = Machine(progress=False)
    count = min(_LOOKS, machine.lanes(job, _LOOKS))
    return machine.run(job, arguments, Extreme(task.scheme.key_data), 0, count)
