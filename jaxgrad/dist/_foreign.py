"""Laws from elsewhere: NumPyro's, TFP's, and any object with an `icdf` or a `quantile`."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxgrad._common.trees import Array, ArrayLike
from jaxgrad.dist._base import Distribution
from jaxgrad.dist._special import real

Converter = Callable[[Any], Distribution | None]

CONVERTERS: list[Converter] = []
"""From another library's law to one of ours. Those may hold further laws, as a mixture does, so
the module that knows them all comes above them, and adds its converter here."""


def unwrapped(law: Any) -> Any:
    """Strip from a law the wrappers that change only its shape, and hide its quantile function."""
    name = type(law).__name__
    if name in ("ExpandedDistribution", "Independent", "Sample"):
        inner = law.base_dist if hasattr(law, "base_dist") else law.distribution
        # TFP's Sample puts its axes after those of the parameters, where they would not broadcast.
        return law if name == "Sample" and len(inner.batch_shape) else unwrapped(inner)
    return law


def _quantile(law: Any) -> Any:
    return getattr(law, "icdf", None) or getattr(law, "quantile", None)


class Foreign(Distribution):
    """Passes each question to the wrapped law, and works out the answers that it lacks."""

    _is_opaque = True

    def __init__(self, law: Any, shape: tuple[int, ...] = ()) -> None:
        declared = tuple(getattr(law, "batch_shape", ())) + tuple(getattr(law, "event_shape", ()))
        self._law = law = unwrapped(law)
        drawn = jax.eval_shape(lambda: _quantile(law)(jnp.full(declared, 0.5))).shape
        self._shape = np.broadcast_shapes(shape, declared, drawn)

    @property
    def shape(self) -> tuple[int, ...]:
        return self._shape

    def icdf(self, u: ArrayLike) -> Array:
        return _quantile(self._law)(real(u) + jnp.zeros(self.shape))

    def cdf(self, x: ArrayLike) -> Array:
        try:
            return self._law.cdf(x)
        except (AttributeError, NotImplementedError):
            return super().cdf(x)

    def log_prob(self, x: Array) -> Array:
        return self._law.log_prob(x) if hasattr(self._law, "log_prob") else super().log_prob(x)

    @property
    def support(self) -> tuple[ArrayLike, ArrayLike]:
        """Give the support, by `icdf` if possible, for a transformed law may state a wider one."""
        if isinstance(stated := getattr(self._law, "support", None), tuple):
            return stated
        low, high = map(jnp.where, map(jnp.isnan, ends := super().support), self._stated, ends)
        return low, high

    @property
    def _stated(self) -> tuple[Any, Any]:
        stated = getattr(self._law, "support", None)
        return getattr(stated, "lower_bound", -np.inf), getattr(stated, "upper_bound", np.inf)

    def _hidden_mass(self) -> Array | None:
        if not hasattr(self._law, "batch_shape"):
            return super()._hidden_mass()
        # A library may cut an endless tail short, so an end must be stated, or have a density.
        total = jnp.zeros(())
        for stated, end, beside in zip(self._stated, (0.0, 1.0), (1e-7, 1 - 1e-7), strict=True):
            sharp = jnp.exp(self.log_prob(self.icdf(beside))) * self._spread() > 1e-3
            found = jnp.where(sharp, self.icdf(jnp.where(sharp, end, 0.5)), 0)
            total += (found + jnp.where(jnp.isfinite(stated), stated, 0)).sum()
        return total

    def _expand(self, shape: tuple[int, ...]) -> Distribution:
        return Foreign(self._law, shape)


def as_distribution(name: str, law: Any) -> Distribution:
    """Convert the law of the input `name`, or raise an error that says what an input must be."""
    if isinstance(law, Distribution):
        return law
    for convert in CONVERTERS:
        if ours := convert(law):
            return ours
    remedy = "Use a law from jaxgrad.dist, or any object with an icdf(u) method."
    if isinstance(law, type) or not callable(_quantile(law)):
        raise TypeError(f"Input {name!r} is a {type(law).__name__}, not a distribution. {remedy}")
    if getattr(getattr(law, "support", None), "is_discrete", False):
        raise TypeError(
            f"Input {name!r} is a discrete law from another library, whose steps jaxgrad cannot "
            "see. Use its counterpart in jaxgrad.dist, or dist.Discrete(values, probs)."
        )
    try:
        return Foreign(law)
    except (NotImplementedError, ImportError) as error:
        raise TypeError(
            f"Input {name!r} is a {type(law).__name__}, whose icdf is not available. {remedy}"
        ) from error
