"""The waiting jobs that are not yet late.

The jobs of one class are served as they came, so those that may yet be late are the last in its
queue. Only they need a clock, however long the queue is. For example, if five wait and the last
two came together a moment ago, there is one place in use, with `size` 2 and `behind` 0.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxgrad.models._shared import Array


class Recent(NamedTuple):
    """These are the jobs of one class and station that are not yet late, by their arrival."""

    size: Array  # A size of 0 marks an empty place.
    behind: Array  # So many jobs of the class came later, and still wait.

    @classmethod
    def empty(cls, room: int) -> "Recent":
        """Make empty places, with a spare one that is in use only once the room is outgrown."""
        return cls(np.zeros(room + 1, np.int32), np.zeros(room + 1, np.int32))

    def without_overdue(self, fired: Array) -> tuple["Recent", Array]:
        """Remove the jobs whose deadline has fired, and give their number."""
        return self._replace(size=self.size * ~fired), (self.size * fired).sum(dtype=jnp.int32)

    def without_job(self, position: Array) -> "Recent":
        """Remove the job at this position from the back, which counts from 1, or none for 0."""
        is_ahead = (position > 0) & (position <= self.behind)
        is_own = (position > self.behind) & (position <= self.behind + self.size)
        return Recent(self.size - is_own, self.behind - is_ahead)

    def joined(self, count: Array, taken: Array) -> "Recent":
        """Give each new job a place that was free before the event, so its clock starts anew."""
        numbers = np.arange(len(taken), dtype=np.int32)
        place = numbers == jnp.where(taken, len(taken), numbers).min()
        return Recent(jnp.where(place, count, self.size), jnp.where(place, 0, self.behind + count))

    def cut(self, waiting: Array) -> "Recent":
        """Remove the jobs at the front, whose service has begun."""
        size = jnp.clip(waiting - self.behind, 0, self.size)
        return Recent(size, jnp.where(size > 0, self.behind, 0))
