"""What every distribution offers, and what it gets for free from `icdf`."""

import inspect
from collections.abc import Callable, Iterator, Sequence
from typing import Any, ClassVar, Literal, NamedTuple, Self, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient

from jaxgrad._common.settings import lenient
from jaxgrad._common.tangents import tangent_only
from jaxgrad._common.trees import (
    Array,
    ArrayLike,
    OwnTree,
    Record,
    is_traced,
    real_dtype,
)
from jaxgrad.dist._marker import marked
from jaxgrad.dist._special import bisect, real

T = TypeVar("T")
Decomposition = Literal["standard", "hahn-jordan"]


class WeakDerivative(NamedTuple):
    """The triple for which `d E[g(X)] = c * (E[g(plus(u, v))] - E[g(minus(u, v))])`.

    `u` and `v` are independent uniforms. `u` is the one behind `X`, which couples both to it.
    """

    c: ArrayLike
    plus: Callable[[Array, Array], Any]
    minus: Callable[[Array, Array], Any]


class Rule(NamedTuple):
    """A condition on a parameter, written so that it works on NumPy and JAX arrays alike."""

    name: str
    value: Array
    holds: Any
    requirement: str


def finite(name: str, value: Array) -> Rule:
    """Make the rule that a parameter is finite."""
    return Rule(name, value, cast(Array, abs(value)) < np.inf, "finite")


def positive(name: str, value: Array) -> Rule:
    """Make the rule that a parameter is positive and finite."""
    return Rule(name, value, (value > 0) & (value < np.inf), "positive and finite")


def probability(name: str, value: Array) -> Rule:
    """Make the rule that a parameter lies between 0 and 1, ends included."""
    return Rule(name, value, (value >= 0) & (value <= 1), "between 0 and 1")


def by_precision(single: T, double: T) -> tuple[T, str]:
    """Give the limit that holds now, and the remedy for being beyond it."""
    if real_dtype() == np.float64:
        return double, ""
    return single, " in float32 (turn on jax_enable_x64 for more)"


class Distribution(Record):
    """The law of an array of random variables, drawn by inversion.

    A subclass needs only `icdf`. With `log_prob` it also works under `LR`; with `parameters` and
    `weak_derivatives`, under `WD` and `RPA`.

    Attributes:
        parameters: The names of the attributes that hold the parameters, as arrays.
    """

    parameters: ClassVar[tuple[str, ...]] = ()
    _event_axes: ClassVar[int] = 0  # So many trailing axes of a parameter index the outcomes.
    # This tells whether a jump at an end of the support counts.
    _includes_ends: ClassVar[bool] = False
    _has_smooth_density: ClassVar[bool] = True
    _has_exact_isf: ClassVar[bool] = False
    # This tells whether its draws have no second derivative in a shape, as they are solved for.
    _is_implicit: ClassVar[bool] = False
    # This tells whether its jumps must be found in its uniforms.
    _is_opaque: ClassVar[bool] = False

    def __init_subclass__(cls) -> None:
        """Make a built-in law's methods compute under JAX's standard rules of promotion."""
        super().__init_subclass__()
        for name, member in (
            list(vars(cls).items()) if cls.__module__.startswith("jaxgrad.dist") else ()
        ):
            if isinstance(member, property) and not name.startswith("_"):
                setattr(cls, name, property(lenient(member.__get__), doc=member.__doc__))
            elif inspect.isfunction(member) and (name == "__init__" or not name.startswith("_")):
                setattr(cls, name, lenient(member))

    def __new__(cls, *positional: Any, **named: Any) -> Self:
        code = getattr(inspect.unwrap(cls.__init__), "__code__", None)
        if code and code.co_kwonlyargcount and len(positional) >= code.co_argcount:
            names = code.co_varnames[code.co_argcount :][: code.co_kwonlyargcount]
            raise TypeError(
                f"{cls.__name__} takes {' and '.join(names)} by name only, because libraries "
                f"disagree on their order. Write {names[0]}=..., for example."
            )
        return super().__new__(cls)

    def icdf(self, u: Array) -> Array:
        """Give the value whose cumulative probability is `u`."""
        raise NotImplementedError(f"{type(self).__name__} must define icdf(u).")

    def cdf(self, x: ArrayLike) -> Array:
        """Compute `P(X <= x)`."""
        x = real(x) + jnp.zeros(self.shape)
        edge: Any = jnp.finfo(x.dtype).eps
        u = stop_gradient(bisect(lambda u: stop_gradient(self.icdf(u)), x, edge, 1 - edge))
        at, slope = jax.jvp(self.icdf, (u,), (jnp.ones_like(u),))
        inside = (u > 2 * edge) & (u < 1 - 2 * edge) & (slope > 0)
        return u + tangent_only(x - at) * stop_gradient(jnp.where(inside, 1 / slope, 0))

    def sf(self, x: ArrayLike) -> Array:
        """Compute `P(X > x)`."""
        return 1 - self.cdf(x)

    def log_prob(self, x: Array) -> Array:
        """Give the log of the density, or of the mass, at `x`."""
        raise NotImplementedError(f"{type(self).__name__} has no log_prob.")

    @property
    def mean(self) -> Array:
        raise NotImplementedError(f"{type(self).__name__} has no mean.")

    @property
    def variance(self) -> Array:
        raise NotImplementedError(f"{type(self).__name__} has no variance.")

    @property
    def support(self) -> tuple[ArrayLike, ArrayLike]:
        """Give the least and the greatest value."""
        return self.icdf(jnp.zeros(self.shape)), self.icdf(jnp.ones(self.shape))

    @property
    def shape(self) -> tuple[int, ...]:
        """Give the shape of one draw."""
        if not self.parameters:
            return jax.eval_shape(lambda: self.icdf(real(0.5))).shape
        shapes = (np.shape(getattr(self, name)) for name in self.parameters)
        return np.broadcast_shapes(*(s[: len(s) - self._event_axes] for s in shapes))

    def expand(self, shape: int | Sequence[int]) -> "Distribution":
        """Make independent copies of this law, in an array of the given shape."""
        shape = tuple(int(size) for size in np.atleast_1d(shape))
        pairs = zip(self.shape[::-1], shape[::-1], strict=False)
        fits = len(shape) >= len(self.shape) and all(own in (1, size) for own, size in pairs)
        if not fits or min(shape, default=1) < 1:
            raise ValueError(
                f"Cannot expand a {type(self).__name__} of shape {self.shape} to {shape}. The new "
                "shape must have positive sizes, and end with the old one."
            )
        return self._expand(shape)

    def sample(self, key: Array, shape: int | Sequence[int] = ()) -> Array:
        """Draw independent samples, in an array of shape `shape + self.shape`.

        Inside a `Keyed`, the methods see this law. Elsewhere it is a sampler like those of JAX.
        """
        leading = tuple(int(size) for size in np.atleast_1d(shape))
        law = self.expand(leading + self.shape) if leading + self.shape else self
        u = jax.random.uniform(key, law._uniforms, minval=np.finfo(np.float32).tiny)
        return marked(law.icdf(u), u, law)

    def weak_derivatives(
        self, decomposition: Decomposition = "standard"
    ) -> dict[str, WeakDerivative]:
        """Give the weak derivative in each of the `parameters` that has one.

        Args:
            decomposition: "standard" for the textbook triples, or "hahn-jordan" for the mass
                gained and the mass lost, which has the least `c`.
        """
        if decomposition not in ("standard", "hahn-jordan"):
            raise ValueError(
                f"decomposition must be 'standard' or 'hahn-jordan', not {decomposition!r}."
            )
        return self._standard() if decomposition == "standard" else self._hahn_jordan()

    def __repr__(self) -> str:
        arguments = ", ".join(f"{name}={getattr(self, name)}" for name in self.parameters)
        return f"{type(self).__name__}({arguments})"

    def _standard(self) -> dict[str, WeakDerivative]:
        return {}

    def _hahn_jordan(self) -> dict[str, WeakDerivative]:
        return self._standard()

    def _child_names(self) -> tuple[str, ...]:
        return self.parameters

    def _expand(self, shape: tuple[int, ...]) -> "Distribution":
        if not self.parameters:
            return _Copies(self, shape)

        def spread(value: Array) -> Array:
            outcomes = jnp.shape(value)[jnp.ndim(value) - self._event_axes :]
            return jnp.broadcast_to(value, shape + outcomes)

        return jax.tree.map(spread, self)

    def _set(self, **parameters: Any) -> None:
        """Store the parameters, and check them now unless they are traced."""
        title = type(self).__name__
        traced = is_traced(parameters)
        for name, value in parameters.items():
            try:
                if value is None or isinstance(value, str):
                    raise TypeError
                setattr(self, name, real(value) if traced else np.asarray(value, float))
            except (TypeError, ValueError):
                raise TypeError(f"{title}: {name} must be numeric, not {value!r}.") from None
        self._check_shapes()
        if not traced:
            with np.errstate(all="ignore"):
                broken = [rule for rule in self._rules() if not np.all(rule.holds)]
            for name, value, holds, requirement in broken:
                culprit = np.broadcast_to(value, np.shape(holds))[~holds].flat[0]
                raise ValueError(f"{title}: {name} must be {requirement}, but it is {culprit:g}.")
            vars(self).update({name: real(getattr(self, name)) for name in parameters})

    def _check_shapes(self) -> None:
        try:
            np.broadcast_shapes(*(getattr(self, name).shape for name in self.parameters))
        except ValueError:
            shapes = " and ".join(f"{n} {getattr(self, n).shape}" for n in self.parameters)
            raise ValueError(
                f"{type(self).__name__}: the shapes of {shapes} do not broadcast. Give them one "
                "shape, or make one a scalar."
            ) from None

    def _rules(self) -> Iterator[Rule]:
        return iter(())

    # What follows is the estimators' view of a law. A draw has an `outcome`, which a score holds
    # fixed, and a `value` that the model sees. They differ where atoms move, and where
    # rounding would lose what the score needs.

    @property
    def _uniforms(self) -> tuple[int, ...]:
        """Give the shape of the uniforms that a draw takes."""
        return self.shape

    @property
    def _is_plain(self) -> bool:
        """Tell whether the law is built in, and each element rises steadily with one uniform."""
        return type(self).__module__.startswith("jaxgrad.dist.") and not self._is_opaque

    def _draw(self, u: Array) -> Array:
        return self.icdf(u)

    def _isf(self, q: Array) -> Array:
        """Compute `icdf(1 - q)`, the inverse of the survival function."""
        return self.icdf(1 - q)

    def _outcome(self, u: Array) -> OwnTree:
        return stop_gradient(self._draw(u))

    def _value(self, outcome: OwnTree) -> Array:
        return outcome

    def _log_likelihood(self, outcome: OwnTree) -> Array:
        return self.log_prob(outcome)

    def _uniform(self, x: Array) -> Array:
        """Give a uniform that draws `x`."""
        return self.cdf(x)

    def _cumulative_hazard(self, x: ArrayLike) -> Array:
        return -jnp.log(self.sf(x))

    def _parts(self) -> dict[str, OwnTree]:
        """Give the quantities whose dependence on theta decides which methods apply."""
        parts = {name: getattr(self, name) for name in self.parameters}
        return parts or {"parameters": self.icdf(jnp.full(self.shape, 0.5))}

    def _vanishing_masses(self) -> Array | None:
        """Give the masses that a parameter can take to 0, along a new last axis, if there are any.

        Near 0, each is the probability of some outcomes, such as a count other than 0.
        """
        return None

    def _hidden_mass(self) -> Array | None:
        """Give a number that moves with theta when mass appears where no score can see it."""
        if (masses := self._vanishing_masses()) is not None:
            return jnp.where(masses == 0, masses, 0).sum()
        ends = jnp.stack(jnp.broadcast_arrays(*self.support))
        return jnp.where(jnp.isfinite(ends), ends, 0).sum()

    def _is_blurred(self) -> Array | bool:
        """Tell whether the draws lie so close together that rounding them spoils a score."""
        return False

    def _spread(self) -> Array:
        """Give a typical distance between two draws."""
        return self.icdf(jnp.full(self.shape, 0.75)) - self.icdf(jnp.full(self.shape, 0.25))


class _Copies(Distribution):
    """An array of independent copies of a law that lists no parameters to broadcast."""

    _is_opaque = True

    def __init__(self, law: Distribution, shape: tuple[int, ...]) -> None:
        self._law, self._shape = law, shape

    @property
    def shape(self) -> tuple[int, ...]:
        return self._shape

    @property
    def support(self) -> tuple[ArrayLike, ArrayLike]:
        return self._law.support

    def icdf(self, u: Array) -> Array:
        return self._law.icdf(real(u) + jnp.zeros(self.shape))

    def cdf(self, x: ArrayLike) -> Array:
        return self._law.cdf(x)

    def log_prob(self, x: Array) -> Array:
        return self._law.log_prob(x)


class Continuous(Distribution):
    """A law with a density, whose support is known from its form."""

    def _parts(self) -> dict[str, OwnTree]:
        return super()._parts() | {"support": self.support}

    def _hidden_mass(self) -> Array | None:
        return None
