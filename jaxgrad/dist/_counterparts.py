"""Our law for one of NumPyro's or TFP's that has no sound quantile, known by its name."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxgrad.dist._base import Distribution
from jaxgrad.dist._bounded import Uniform
from jaxgrad.dist._counts import Poisson
from jaxgrad.dist._foreign import CONVERTERS, unwrapped
from jaxgrad.dist._implicit import Beta, Gamma
from jaxgrad.dist._joint import Dirichlet, MultivariateNormal
from jaxgrad.dist._lifetimes import Exponential, LogNormal, Weibull
from jaxgrad.dist._location_scale import Cauchy, Gumbel, Logistic, Normal
from jaxgrad.dist._mixture import Mixture
from jaxgrad.dist._student import StudentT
from jaxgrad.dist._truncated import Truncated


def _either(law: Any, numpyro: str, tfp: str) -> Any:
    return getattr(law, numpyro if hasattr(law, numpyro) else tfp)


def _part(law: Any) -> Any:
    make = (_PARTS | _WHOLE).get(type(law).__name__)
    return make(law) if make else law


def _probs(mixture: Any) -> Any:
    names = "mixing_distribution", "mixture_distribution"
    chooser = getattr(mixture, "cat", None) or _either(mixture, *names)
    return chooser.probs_parameter() if hasattr(chooser, "probs_parameter") else chooser.probs


def _of_one_family(law: Any) -> Distribution:
    family = _part(_either(law, "component_distribution", "components_distribution"))
    if not isinstance(family, Distribution) or family._event_axes:
        raise TypeError(
            f"A mixture of {type(family).__name__} cannot be taken apart. Use "
            "jaxgrad.dist.Mixture(probs, laws)."
        )
    family = family.expand(family.shape)
    laws = [jax.tree.map(lambda p, i=i: p[..., i], family) for i in range(family.shape[-1])]
    return Mixture(_probs(law), laws)


def _of_any(law: Any) -> Distribution:
    return Mixture(
        _probs(law), list(map(_part, _either(law, "component_distributions", "components")))
    )


def _truncated(law: Any) -> Distribution:
    return Truncated(_part(law.base_dist), getattr(law, "low", None), getattr(law, "high", None))


def _gaussian(law: Any) -> Distribution:
    mean = law.mean() if callable(law.mean) else law.mean
    if hasattr(law, "scale_tril"):
        return MultivariateNormal(mean, scale_tril=law.scale_tril)
    # TFP's scale is diagonal here.
    return MultivariateNormal(mean, scale_tril=law.scale.to_dense())


def _rate(law: Any) -> Any:
    return jnp.exp(law.log_rate) if law.rate is None else law.rate


def _located(kind: Any) -> Callable[[Any], Distribution]:
    return lambda law: kind(law.loc, law.scale)


_PARTS: dict[str, Callable[[Any], Distribution]] = {
    **{kind.__name__: _located(kind) for kind in (Normal, LogNormal, Cauchy, Gumbel, Logistic)},
    "Exponential": lambda law: Exponential(rate=_rate(law)),
    "Gamma": lambda law: Gamma(law.concentration, rate=_rate(law)),
    "Weibull": lambda law: Weibull(concentration=law.concentration, scale=law.scale),
    "Uniform": lambda law: Uniform(law.low, law.high),
    "Poisson": lambda law: Poisson(_rate(law)),
}
_WHOLE: dict[str, Callable[[Any], Distribution]] = {
    **{f"MultivariateNormal{end}": _gaussian for end in ("", "TriL", "Diag", "FullCovariance")},
    **{f"{side}TruncatedDistribution": _truncated for side in ("Left", "Right", "TwoSided")},
    "TruncatedNormal": lambda law: Truncated(Normal(law.loc, law.scale), law.low, law.high),
    "TruncatedCauchy": lambda law: Truncated(Cauchy(law.loc, law.scale), law.low, law.high),
    # Both take these quantiles from TFP, whose derivative in a shape is off, or not finite.
    "Gamma": _PARTS["Gamma"],
    "Chi2": lambda law: Gamma(law.df / 2, rate=0.5),
    "Beta": lambda law: Beta(law.concentration1, law.concentration0),
    "Dirichlet": lambda law: Dirichlet(law.concentration),
    "StudentT": lambda law: StudentT(law.df, law.loc, law.scale),
    "MixtureSameFamily": _of_one_family,
    "MixtureGeneral": _of_any,
    "Mixture": _of_any,
}


def counterpart(law: Any) -> Distribution | None:
    """Give the built-in law that equals one of NumPyro's or TFP's, or None if there is none."""
    if type(law).__module__.partition(".")[0] not in ("numpyro", "tensorflow_probability"):
        return None
    shape, law = (*law.batch_shape, *law.event_shape), unwrapped(law)
    make = _WHOLE.get(type(law).__name__)
    return make(law).expand(shape) if make else None


CONVERTERS.append(counterpart)
