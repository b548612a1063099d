"""Like lifetimes, gathered into one array of clocks.

Each named lifetime costs about eight fused operations wherever an event is compiled, and an array
costs no more than one. So the lognormal services of ten stations compile as those of a single
station. Each keeps its number, and with it its random draws.
"""

import collections
from collections.abc import Sequence

import jax
import jax.numpy as jnp

from jaxgrad._common.trees import Array
from jaxgrad._model.events.clock import Clock
from jaxgrad.dist import Exponential, Truncated
from jaxgrad.dist._base import Continuous

_FEWEST = 3


def like_lives(clocks: dict[str, Clock]) -> dict[str, list[str]]:
    """Group the clocks whose lifetimes can share an array, and list the members of each group.

    An exponential lifetime stays apart, for it may become a rate, and a `Truncated` may wrap any
    law.
    """
    resetting = {other for clock in clocks.values() for other in clock.reset_by}
    alike = collections.defaultdict(list)
    for name, clock in clocks.items():
        law, is_free = clock.life, not (clock.reset_by or name in resetting)
        is_plain = isinstance(law, Continuous) and type(law).__module__.startswith("jaxgrad.")
        if is_free and is_plain and not isinstance(law, Exponential | Truncated):
            alike[jax.tree.structure(law), clock.speed is None].append(name)
    return {", ".join(names): names for names in alike.values() if len(names) >= _FEWEST}


def stacked(clocks: Sequence[Clock]) -> Clock:
    """Join some clocks with like laws into one array of clocks."""

    def joined(*arrays: Array) -> Array:
        pairs = zip(arrays, clocks, strict=True)
        return jnp.concatenate([jnp.broadcast_to(x, clock.shape).ravel() for x, clock in pairs])

    law, active, speed = jax.tree.map(joined, *((c.life, c.active, c.speed) for c in clocks))
    return Clock(law, active, speed=speed)
