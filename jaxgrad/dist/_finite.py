"""Laws with finitely many atoms, and the view of a discrete law as the steps of its cdf."""

import abc
from collections.abc import Iterator
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxgrad._common.trees import Array, ArrayLike, Numbers
from jaxgrad.dist._base import Distribution, Rule, finite, probability
from jaxgrad.dist._special import real


class Steps(NamedTuple):
    """Levels at which a draw passes from `below` to `above`, along a leading axis.

    A step is listed only when the draw falls in a range around it, which has probability
    `chance = mass_below + mass_above`: 1, unless a law has too many steps to list them all.
    """

    below: Array
    above: Array
    cdf: Array  # Only the derivative of the cdf is used.
    mass_below: Array
    mass_above: Array
    is_below: Array  # This is the side on which the draw fell.
    exists: Array | bool = True
    chance: ArrayLike = 1.0
    priority: ArrayLike = 1.0  # This is a guess at the size of the cdf's derivative.


def priority_if(possible: Array) -> Array:
    """Give a step's priority, which is low for an impossible outcome, as that usually stays so."""
    return jnp.where(possible, 1.0, 0.05)


class Atomic(Distribution, abc.ABC):
    """A discrete law. Its draws pass no derivative; the steps of its cdf carry it instead."""

    @abc.abstractmethod
    def _steps(self, outcome: Array) -> Steps: ...

    def _uniform(self, x: Array) -> Array:
        return self.cdf(x) - jnp.exp(self.log_prob(x)) / 2


class _Tabulated(Atomic):
    """Atoms listed along the last axis of `values` and `probs`."""

    _event_axes = 1
    values: Array
    probs: Array

    def _check_shapes(self) -> None:
        lengths = {getattr(self, name).shape[-1:] for name in self.parameters}
        if len(lengths) > 1 or lengths & {(), (0,)}:
            shapes = ", ".join(f"{n} has shape {getattr(self, n).shape}" for n in self.parameters)
            raise ValueError(
                f"{type(self).__name__} needs one entry for each outcome along the last axis, but "
                f"{shapes}."
            )
        super()._check_shapes()

    def _rules(self) -> Iterator[Rule]:
        yield probability("probs", self.probs)
        total = self.probs.sum(-1)
        yield Rule("the sum of probs", total, abs(total - 1) < 1e-4, "1 (divide them by their sum)")

    @property
    def _masses(self) -> Array:
        return self.probs / self.probs.sum(-1, keepdims=True)

    def _pick(self, table: Array, outcome: Array) -> Array:
        chosen = outcome[..., None] == jnp.arange(table.shape[-1])
        return jnp.where(chosen, table, 0).sum(-1, dtype=table.dtype)

    def _outcome(self, u: Array) -> Array:
        # Scaling u to the last partial sum keeps rounding from reaching an atom of no mass.
        cumulative = jnp.cumsum(self.probs, axis=-1)
        passed = cumulative[..., :-1] < real(u)[..., None] * cumulative[..., -1:]
        return passed.sum(-1) + jnp.zeros(self.shape, int)

    def _value(self, outcome: Array) -> Array:
        return self._pick(self.values, outcome)

    def _log_likelihood(self, outcome: Array) -> Array:
        return jnp.log(self._pick(self._masses, outcome))

    def _uniform(self, x: Array) -> Array:
        nearest = jnp.abs(self.values - real(x)[..., None]).argmin(-1)
        return self._pick(jnp.cumsum(self._masses, axis=-1) - self._masses / 2, nearest)

    def _vanishing_masses(self) -> Array:
        return self.probs

    def _steps(self, outcome: Array) -> Steps:
        """List a step from each atom to the next possible one.

        An impossible atom may lead where the model is undefined, so no other's mass flows through
        it. It has a step for its own mass alone, to the next possible atom or else the last.
        """

        def leading(table: Array) -> Array:
            return jnp.moveaxis(jnp.broadcast_to(table, outcome.shape + table.shape[-1:]), -1, 0)

        size = self.probs.shape[-1]
        masses, index, values = map(leading, (self._masses, jnp.arange(size), self.values))
        following = lax.cummin(jnp.where(masses > 0, index, size), reverse=True)[1:]
        beyond, last = following == size, jnp.where(masses > 0, index, 0).max(0)
        ordinary = (masses[:-1] > 0) & ~beyond
        cdf = jnp.cumsum(masses, axis=0)[:-1]
        return Steps(
            below=jnp.where(beyond, values[1:], values[:-1]),
            above=jnp.take_along_axis(values, jnp.where(beyond, last, following), axis=0),
            cdf=jnp.where(ordinary, cdf, jnp.where(beyond, masses[1:], masses[:-1])),
            mass_below=cdf * ordinary,
            mass_above=(1 - cdf) * ordinary,
            is_below=outcome <= index[:-1],
            priority=priority_if(ordinary),
        )

    def _total(self, included: Array) -> Array:
        return jnp.where(included, self._masses, 0).sum(-1)

    def icdf(self, u: Array) -> Array:
        return self._value(self._outcome(u))

    def cdf(self, x: ArrayLike) -> Array:
        return self._total(self.values <= real(x)[..., None])

    def sf(self, x: ArrayLike) -> Array:
        return self._total(self.values > real(x)[..., None])

    def log_prob(self, x: Array) -> Array:
        return jnp.log(self._total(self.values == real(x)[..., None]))

    @property
    def mean(self) -> Array:
        return (self._masses * self.values).sum(-1)

    @property
    def variance(self) -> Array:
        return (self._masses * (self.values - self.mean[..., None]) ** 2).sum(-1)

    @property
    def support(self) -> tuple[ArrayLike, ArrayLike]:
        return self.values.min(-1), self.values.max(-1)


class Discrete(_Tabulated):
    """The law that takes `values[..., i]` with probability `probs[..., i]`. Both may move.

    `icdf` takes the values in the order given, so that a path stays continuous when two of them
    cross. List them in rising order to make it the quantile function.
    """

    parameters = ("values", "probs")

    def __init__(self, values: Numbers, probs: Numbers) -> None:
        self._set(values=values, probs=probs)

    def _rules(self) -> Iterator[Rule]:
        yield finite("values", self.values)
        yield from super()._rules()


class Categorical(_Tabulated):
    """The law that takes the integer `i` with probability `probs[..., i]`."""

    parameters = ("probs",)

    def __init__(self, probs: Numbers) -> None:
        self._set(probs=probs)

    @property
    def values(self) -> Array:  # type: ignore[override]
        return jnp.arange(self.probs.shape[-1])

    def _value(self, outcome: Array) -> Array:
        return outcome


class Empirical(_Tabulated):
    """The law that takes each number of the vector `data` with equal probability."""

    parameters = ("values",)

    def __init__(self, data: Numbers) -> None:
        self._shape: tuple[int, ...] = ()
        self._set(values=data)
        self.values = jnp.sort(self.values)

    def _check_shapes(self) -> None:
        if self.values.ndim != 1 or not self.values.size:
            raise ValueError(
                f"Empirical: data must be a vector of one or more numbers, but its shape is "
                f"{self.values.shape}."
            )

    def _rules(self) -> Iterator[Rule]:
        # One sum stands for the whole vector, so that a chain need not test each datum each step.
        yield finite("data", self.values if isinstance(self.values, np.ndarray) else self.mean)

    @property
    def shape(self) -> tuple[int, ...]:
        return self._shape

    @property
    def probs(self) -> Array:  # type: ignore[override]
        return jnp.full(self.values.shape, 1 / self.values.size)

    def _expand(self, shape: tuple[int, ...]) -> Distribution:
        return self._replace(_shape=shape)

    def _outcome(self, u: Array) -> Array:
        rank = jnp.ceil(real(u) * self.values.size).astype(int) + jnp.zeros(self.shape, int)
        return jnp.clip(rank - 1, 0, self.values.size - 1)

    def _value(self, outcome: Array) -> Array:
        return self.values[outcome]

    def _uniform(self, x: Array) -> Array:
        return self.cdf(x) - 0.5 / self.values.size

    def cdf(self, x: ArrayLike) -> Array:
        return real(jnp.searchsorted(self.values, real(x), side="right")) / self.values.size

    def sf(self, x: ArrayLike) -> Array:
        return 1 - self.cdf(x)


class Digits(Atomic):
    """Whole numbers below 2 ** 16, all equally likely: the stuff of random bits and keys."""

    def __init__(self) -> None:
        self._shape: tuple[int, ...] = ()

    @property
    def shape(self) -> tuple[int, ...]:
        return self._shape

    @property
    def support(self) -> tuple[ArrayLike, ArrayLike]:
        return 0, 2**16 - 1

    def icdf(self, u: Array) -> Array:
        return (real(u) * 2**16).astype(jnp.int32)

    def log_prob(self, x: Array) -> Array:
        return jnp.full(self.shape, -16 * np.log(2))

    def _expand(self, shape: tuple[int, ...]) -> Distribution:
        return self._replace(_shape=shape)

    def _parts(self) -> dict[str, Array]:
        return {}

    def _steps(self, outcome: Array) -> Steps:
        raise AssertionError("Nothing moves these probabilities.")
