"""A law that is one of several, chosen at random."""

import functools
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient

from jaxgrad._common.tangents import tangent_only
from jaxgrad._common.trees import Array, ArrayLike, Numbers, OwnTree, Tree, select, sum_of
from jaxgrad.dist._base import Distribution, Rule
from jaxgrad.dist._count import Count
from jaxgrad.dist._finite import Atomic, Categorical
from jaxgrad.dist._foreign import as_distribution
from jaxgrad.dist._joint import Composite
from jaxgrad.dist._special import bisect_floats, real


class Mixture(Composite):
    """`laws[i]` with probability `probs[..., i]`.

    As an input it takes two uniforms, one to choose a law and one to draw from it. By its quantile
    function alone, a derivative would hide in the rare draws that fall between two humps.
    """

    parameters = ("probs", "laws")
    probs: Array
    laws: tuple[Distribution, ...]
    _has_smooth_density = False

    def __init__(self, probs: Numbers, laws: Sequence[Any]) -> None:
        self.probs = Categorical(probs).probs
        if not isinstance(laws, Sequence) or len(laws) != self.probs.shape[-1]:
            raise ValueError(
                f"Mixture needs a list with a law for each of its {self.probs.shape[-1]} probs."
            )
        self.laws = tuple(as_distribution("laws", law) for law in laws)
        if any(isinstance(law, Composite) for law in self.laws):
            raise TypeError(
                "Mixture takes laws of single numbers. For others, draw each as an input, and "
                "choose with a Categorical."
            )

    @property
    def shape(self) -> tuple[int, ...]:
        return np.broadcast_shapes(self.probs.shape[:-1], *(law.shape for law in self.laws))

    @property
    def _uniforms(self) -> tuple[int, ...]:
        return 2, *self.shape

    def _expand(self, shape: tuple[int, ...]) -> Distribution:
        return self._replace(probs=jnp.broadcast_to(self.probs, (*shape, len(self.laws))))

    def _rules(self) -> Iterator[Rule]:
        for law in (Categorical(self.probs), *self.laws):
            yield from law._rules()

    @property
    def _weights(self) -> list[Array]:
        return list(jnp.unstack(self.probs / self.probs.sum(-1, keepdims=True), axis=-1))

    def _mixed(self, of_law: Callable[[Distribution], Array]) -> Array:
        return sum_of(w * of_law(law) for w, law in zip(self._weights, self.laws, strict=True))

    def _draw(self, u: Array) -> Array:
        def chosen(options: Sequence[Tree]) -> Tree:
            found, ends = options[0], itertools.accumulate(self._weights)
            for end, option in zip(ends, options[1:], strict=False):
                found = select(u[0] > end, option, found)
            return found

        if isinstance(self.laws[0], Count) and len(set(map(jax.tree.structure, self.laws))) == 1:
            # Each such quantile is a long program, so only one is run.
            return real(chosen(self.laws).icdf(u[1]))
        return chosen([real(law.icdf(u[1])) for law in self.laws])

    def icdf(self, u: Array) -> Array:
        u = real(u) + jnp.zeros(self.shape)
        still, level = stop_gradient((self, u))
        own = jnp.stack([real(law.icdf(level)) for law in still.laws])

        def excess(law: Distribution, x: Array, u: Array) -> Array:
            return jnp.where(u < 0.5, law.cdf(x) - u, 1 - u - law.sf(x))

        x = stop_gradient(
            bisect_floats(lambda x: excess(still, x, level) >= 0, own.min(0), own.max(0))
        )
        density = stop_gradient(
            jax.jvp(lambda x: excess(still, x, level), (x,), (jnp.ones_like(x),))[1]
        )
        return x - tangent_only(excess(self, x, u)) * jnp.where(density > 0, 1 / density, 0)

    def cdf(self, x: ArrayLike) -> Array:
        return self._mixed(lambda law: law.cdf(x))

    def sf(self, x: ArrayLike) -> Array:
        return self._mixed(lambda law: law.sf(x))

    def log_prob(self, x: Array) -> Array:
        if len({isinstance(law, Atomic) for law in self.laws}) > 1:
            raise NotImplementedError("A Mixture of discrete and continuous laws has no log_prob.")
        x = real(x)
        possible = [stop_gradient(law.log_prob(x)) > -np.inf for law in self.laws]
        logs = [  # A law's derivative may be NaN outside its support.
            jnp.where(
                ok, law.log_prob(jnp.where(ok, x, stop_gradient(law._draw(real(0.5))))), -np.inf
            )
            for ok, law in zip(possible, self.laws, strict=True)
        ]
        peak = stop_gradient(jnp.nan_to_num(functools.reduce(jnp.maximum, logs), neginf=0))
        terms = (w * jnp.exp(log - peak) for w, log in zip(self._weights, logs, strict=True))
        return peak + jnp.log(sum(terms))

    @property
    def mean(self) -> Array:
        return self._mixed(lambda law: law.mean)

    @property
    def variance(self) -> Array:
        return self._mixed(lambda law: law.variance + (law.mean - self.mean) ** 2)

    @property
    def support(self) -> tuple[ArrayLike, ArrayLike]:
        lows, highs = zip(*(law.support for law in self.laws), strict=True)
        return functools.reduce(jnp.minimum, lows), functools.reduce(jnp.maximum, highs)

    def _parts(self) -> dict[str, OwnTree]:
        parts, edges = {"probs": self.probs}, []
        for number, law in enumerate(self.laws):
            own = law._parts()
            edges += [own.pop("support", ()), own.get("values", ())]
            parts |= {f"law {number}'s {name}": part for name, part in own.items()}
        return parts | {"support": edges}

    def _vanishing_masses(self) -> Array:
        return self.probs

    def _hidden_mass(self) -> Array | None:
        inner = jax.tree.leaves([law._hidden_mass() for law in self.laws])
        return sum(inner, cast(Array, super()._hidden_mass()))

    def _is_blurred(self) -> Array | bool:
        return functools.reduce(jnp.logical_or, (law._is_blurred() for law in self.laws))
