"""The default statistics of a single number: a histogram whose bins are set from the data.

For an output that is not a whole number, each edge is a ramp that shares a value between the two
bins beside it. The same is done to the data, so this adds no bias, and it gives the bins a
pathwise derivative.
"""

import itertools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy import special

from jaxgrad._common.trees import Array, real_dtype

BINS, GUIDES = 32, 2  # Every histogram has this size, so that all share one compiled program.
_FEWEST_IN_A_BIN = 5
FEWEST_OBSERVATIONS = 3 * _FEWEST_IN_A_BIN


class Histogram(NamedTuple):
    """The edges and the half-widths of their ramps. Edges that are not needed are infinite."""

    edges: Array
    ramps: Array
    centre: Array  # The guides are measured from the data's median, in units of their spread.
    spread: Array

    @classmethod
    def of(cls, data: np.ndarray, is_whole: bool) -> "Histogram":
        edges = _edges(
            np.sort(data), min(BINS - 1, round((3 if is_whole else 1.2) * len(data) ** 0.4))
        )
        edges = np.floor(edges) + 0.5 if is_whole else edges
        gaps = np.diff([data.min(), *edges, data.max()])
        ramps = np.full_like(edges, 0.25) if is_whole else np.minimum(gaps[:-1], gaps[1:])
        spare, centre = (0, BINS - 1 - len(edges)), np.median(data)
        fields = (
            np.pad(edges, spare, constant_values=np.inf),
            np.pad(ramps, spare, constant_values=1),
            centre,
            np.quantile(np.abs(data - centre), 0.75) or np.ptp(data) or abs(centre) or 1.0,
        )
        return cls(*(np.asarray(field, real_dtype()) for field in fields))

    def __call__(self, value: Array) -> Array:
        """Give a value's share in each bin, and then two guides.

        The guides measure its place and its distance from the data, without bound. They lead a
        search whose model has all its mass in an outer bin, where no bin has a slope.
        """
        above = jnp.clip((value - self.edges) / (2 * self.ramps) + 0.5, 0, 1)
        z = (value - self.centre) / self.spread
        guides = jnp.concatenate([jnp.arcsinh(z), jnp.log1p(z**2)])
        return jnp.concatenate([jnp.append(1, above) - jnp.append(above, 0), guides])

    @property
    def names(self) -> list[str]:
        """Name the bins that are in use."""
        edges = [f"{edge:.4g}" for edge in self.edges if np.isfinite(edge)]
        inner = [f"{low} to {high}" for low, high in itertools.pairwise(edges)]
        return [f"below {edges[0]}", *inner, f"above {edges[-1]}"] if edges else ["any value"]


def _edges(data: np.ndarray, most: int) -> np.ndarray:
    """Put edges between the sorted data, evenly in their normal scores to resolve the tails."""
    count, cuts = len(data), np.flatnonzero(np.diff(data) > 0) + 1
    if len(cuts) > most:
        reach = -special.ndtri(_FEWEST_IN_A_BIN / count)
        wanted = count * special.ndtr(np.linspace(-reach, reach, most))
        cuts = np.unique(cuts[np.abs(cuts[:, None] - wanted).argmin(0)])
    kept = [0]
    for cut in cuts.tolist():
        if min(cut - kept[-1], count - cut) >= _FEWEST_IN_A_BIN:
            kept.append(cut)
    places = np.array(kept[1:] or cuts[:1], int)
    return (data[places - 1] + data[places]) / 2
