"""The statistics that a fit matches, and their values in the data."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxgrad._analysis.dependence import depends_on
from jaxgrad._common import checks
from jaxgrad._common.settings import as_the_caller
from jaxgrad._common.trees import Array, Layout, OwnTree, PyTree, real_dtype
from jaxgrad._fitting.histogram import BINS, FEWEST_OBSERVATIONS, GUIDES, Histogram
from jaxgrad._model.cache import jitted, remembered
from jaxgrad._model.mistakes import checked_arrays, plain_errors
from jaxgrad._model.problem import Problem

OfOutput = Callable[[OwnTree], PyTree] | None

_ROWS = 2**12  # The statistics are computed for so many outputs at a time.


def flat_statistics(
    problem: Problem, function: OfOutput, histogram: Histogram | None, output: Array
) -> Array:
    """Compute the statistics of one flat output, as a vector."""
    if histogram:
        return histogram(output)
    if function is None:
        return output
    values = checked_arrays(
        "statistics", as_the_caller(function)(problem.outputs.unflatten(output))
    )
    return jnp.asarray(Layout.of(values).flatten(values))


def _by_rows(
    problem: Problem, function: OfOutput, histogram: Histogram | None, outputs: Array
) -> Array:
    return jax.vmap(functools.partial(flat_statistics, problem, function, histogram))(outputs)


@dataclasses.dataclass(frozen=True)
class Statistics:
    """The user's function of an output, or a histogram, or with neither the output itself."""

    problem: Problem
    function: OfOutput
    histogram: Histogram | None

    @classmethod
    def chosen(
        cls, problem: Problem, function: OfOutput, data: np.ndarray, is_whole: bool
    ) -> "Statistics":
        checks.function("statistics", function, "output", optional=True)
        is_binned = not function and problem.outputs.size == 1 and len(data) >= FEWEST_OBSERVATIONS
        return cls(problem, function, Histogram.of(data[:, 0], is_whole) if is_binned else None)

    @property
    def layout(self) -> Layout:
        """Give the layout of the statistics that the user sees."""
        if self.histogram:
            return Layout.of(np.zeros(len(self.histogram.names)))
        return _layout(self.problem, self.function) if self.function else self.problem.outputs

    @property
    def names(self) -> list[str]:
        if self.histogram:
            return self.histogram.names
        return self.layout.names("statistic" if self.function else "output")

    @property
    def guides(self) -> np.ndarray:
        """Give the places of the statistics that only lead the search towards the data."""
        return BINS + np.arange(GUIDES if self.histogram else 0)

    def __call__(self, outputs: np.ndarray) -> np.ndarray:
        """Compute a row of statistics for each row of outputs."""
        if not (self.function or self.histogram):
            return outputs.astype(np.float64)
        kernel = jitted(_by_rows, self.problem, self.function)
        padded = np.pad(outputs.astype(real_dtype()), ((0, -len(outputs) % _ROWS), (0, 0)), "edge")
        parts = [
            kernel(self.histogram, rows) for rows in padded.reshape(-1, _ROWS, padded.shape[1])
        ]
        return np.concatenate(parts, dtype=np.float64)[: len(outputs)]

    def of_data(self, data: np.ndarray) -> np.ndarray:
        """Compute the statistics of the data, with NaN for each that reads a missing value."""
        if not (self.function and np.isnan(data).any()):
            return self(data)
        is_missing = np.isnan(data) @ _reads(self.problem, self.function)
        return np.where(is_missing, np.nan, self(np.nan_to_num(data, nan=1.0)))


@remembered
def _layout(problem: Problem, function: Callable[[OwnTree], PyTree]) -> Layout:
    def values(output: Array) -> PyTree:
        return checked_arrays("statistics", function(problem.outputs.unflatten(output)))

    with plain_errors(problem.parameters):
        return Layout.of(jax.eval_shape(values, np.zeros(problem.outputs.size, real_dtype())))


@remembered
def _reads(problem: Problem, function: OfOutput) -> np.ndarray:
    """Tell for each output and each statistic whether the one may affect the other."""
    blank = np.zeros(problem.outputs.size, real_dtype())

    def with_entry(place: int, value: Array, others: jax.Array) -> Array:
        return flat_statistics(problem, function, None, others.at[place].set(value))

    each = (functools.partial(with_entry, place) for place in range(len(blank)))
    return np.stack([depends_on(own, blank[0], blank, through="entries") for own in each])


class Observed(NamedTuple):
    """The means of the statistics in the data.

    Attributes:
        places: The statistics that have been observed. The other fields have an entry for each.
        overlap: Multiplies the covariance of one observation, to give that of the means.
    """

    places: np.ndarray
    mean: np.ndarray
    variance: np.ndarray
    overlap: np.ndarray

    @classmethod
    def of(cls, values: np.ndarray, places: np.ndarray) -> "Observed":
        """Summarise those of some columns of statistics that are not all missing."""
        places = places[~np.isnan(values[:, places]).all(0)]
        is_seen = (~np.isnan(values := values[:, places])).astype(float)
        counts = is_seen.sum(0)
        overlap = is_seen.T @ is_seen / np.outer(counts, counts)
        return cls(places, np.nanmean(values, 0), np.nanvar(values, 0), overlap)
