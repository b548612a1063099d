"""Two-branch mixtures whose representation decides whether IPA is right (Fu and Hu; Fu, 2005)."""

from collections.abc import Callable
from typing import Literal

import jax.numpy as jnp

from jaxgrad import Model, Simulator, dist
from jaxgrad.models._shared import Array, choose

_BOUNDS = (1e-6, 1 - 1e-6)
_OTHERWISE = {1: lambda theta: 0.5, 2: lambda theta: theta, 3: lambda theta: theta / 2}


def _branching(fn: Callable[[Array, Array], Array], exact: Callable[[Array], Array]) -> Simulator:
    """Make a simulator of two uniforms that switches where the first crosses theta.

    That level is declared, since the papers' estimators use it even where nothing jumps.
    """
    return Simulator(
        fn,
        (2,),
        jumps=lambda theta, u: jnp.array([theta, jnp.nan]),
        bounds=_BOUNDS,
        exact=exact,
        theta=0.3,
    )


class _UniformOrAtom(dist.Distribution):
    """Density 1 on (0, `reach`), and the rest of the mass at `values`."""

    parameters = ("reach", "values")

    def __init__(self, reach: Array, values: Array) -> None:
        self.reach, self.values = reach, values

    def icdf(self, u: Array) -> Array:
        return jnp.where(u <= self.reach, u, self.values)

    def weak_derivatives(self, decomposition: str = "standard") -> dict[str, dist.WeakDerivative]:
        return {
            "reach": dist.WeakDerivative(1.0, lambda u, v: self.reach, lambda u, v: self.values)
        }


def fu_hu(
    case: Literal[1, 2, 3] = 1, representation: Literal[1, 2, "law"] = 1
) -> Simulator | Model:
    """Mean of theta times a uniform with probability theta, else of 1/2, theta or theta / 2.

    Args:
        case: Which of the three is the alternative.
        representation: 1 draws the branch and the uniform separately, and 2 takes both from one
            uniform. "law" is 2 as a single named input, for `WD` and `RPA`.
    """
    otherwise = choose("case", case, _OTHERWISE)
    source = choose("representation", representation, {1: 1, 2: 0, "law": 0})

    def exact(theta: Array) -> Array:
        return theta**2 / 2 + (1 - theta) * otherwise(theta)

    def fn(theta: Array, u: Array) -> Array:
        return jnp.where(u[0] <= theta, theta * u[1] if source else u[0], otherwise(theta))

    if representation != "law":
        return _branching(fn, exact)
    return Model(
        inputs=lambda theta: {"x": _UniformOrAtom(theta, otherwise(theta))},
        output=lambda theta, x: x["x"],
        bounds=_BOUNDS,
        exact=exact,
        theta=0.3,
    )


def fu_mixture(representation: Literal[1, 2, 3] = 1) -> Simulator:
    """Mean of a uniform on (1, 2) with probability theta, else on (0, 1).

    Args:
        representation: One of three. The derivative is 1, and `IPA` gives 0, 1 and -1.
    """
    branches = choose(
        "representation",
        representation,
        {
            1: lambda theta, u: (1 + u[1], u[1]),
            2: lambda theta, u: (2 - u[0] / theta, (1 - u[0]) / (1 - theta)),
            3: lambda theta, u: (1 + u[0] / theta, (u[0] - theta) / (1 - theta)),
        },
    )
    return _branching(
        lambda theta, u: jnp.where(u[0] <= theta, *branches(theta, u)), lambda theta: theta + 0.5
    )
