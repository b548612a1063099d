"""Distributions for a model's inputs. Each is a pytree, drawn by inversion."""

from jaxgrad.dist import _counterparts  # noqa: F401
from jaxgrad.dist._base import Distribution, WeakDerivative
from jaxgrad.dist._bounded import Triangular, Uniform
from jaxgrad.dist._counts import Bernoulli, Binomial, Geometric, NegativeBinomial, Poisson
from jaxgrad.dist._finite import Categorical, Discrete, Empirical
from jaxgrad.dist._implicit import Beta, Gamma
from jaxgrad.dist._joint import Dirichlet, MultivariateNormal
from jaxgrad.dist._lifetimes import Exponential, LogNormal, Pareto, Weibull
from jaxgrad.dist._location_scale import Cauchy, Gumbel, Logistic, Normal
from jaxgrad.dist._mixture import Mixture
from jaxgrad.dist._student import StudentT
from jaxgrad.dist._truncated import Truncated

__all__ = [
    "Bernoulli",
    "Beta",
    "Binomial",
    "Categorical",
    "Cauchy",
    "Dirichlet",
    "Discrete",
    "Distribution",
    "Empirical",
    "Exponential",
    "Gamma",
    "Geometric",
    "Gumbel",
    "LogNormal",
    "Logistic",
    "Mixture",
    "MultivariateNormal",
    "NegativeBinomial",
    "Normal",
    "Pareto",
    "Poisson",
    "StudentT",
    "Triangular",
    "Truncated",
    "Uniform",
    "WeakDerivative",
    "Weibull",
]
