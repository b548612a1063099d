"""Models on which the bias check should stay silent, and models on which it should speak."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxgrad as jg
from jaxgrad import dist, models

Specimen = tuple[Any, Any, Any]  # a model, a theta and a method


def _normal(output: Any, m: float = 0.0, method: Any = None, levels: Any = None) -> Specimen:
    """With the finding of jumps turned off, so that only the check stands between it and a bias."""
    jumps = levels is not None and (lambda m, x: {"x": jnp.array(levels)})
    model = jg.Model(
        lambda m: {"x": dist.Normal(m, 1.0)}, lambda m, x: output(m, x["x"]), jumps=jumps
    )
    return model, m, method or jg.Auto()


def _ready(model: Any, method: Any = None) -> Specimen:
    return model, model.theta, method or jg.Auto()


def _undeclared(model: Any) -> Specimen:
    return _ready(model.replace(jumps=False))


def _absolute_clocks(theta: Any, u: Any) -> Any:
    """A queue whose waits are small differences of large times, so its path is a fine staircase."""
    gaps, work = -jnp.log(u)
    arrivals = 1000 + jnp.cumsum(gaps)

    def serve(free: Any, customer: Any) -> Any:
        free = jnp.maximum(free, customer[0]) + theta * customer[1]
        return free, free - customer[0]

    return jax.lax.scan(serve, 0.0, (arrivals, work))[1].mean()


_STOCK = models.inventory_cost(horizon=30).replace(
    jumps=lambda theta, stock, x: {"demand": stock[0] - theta["s"]}
)
_SERVICE = models.inventory_cost(horizon=30, service_level=True)
_REGIME = jg.Chain(
    inputs=lambda t, last: {
        "signal": dist.Normal(),
        "sale": dist.Bernoulli(jnp.where(last > t, 0.8, 0.2)),
    },
    init=lambda t: -1.0,
    step=lambda t, last, x: (x["signal"], x["sale"]),
    horizon=5,
    jumps=False,
)

SOUND: dict[str, Specimen] = {
    "smooth": _normal(lambda m, x: jnp.sin(3 * x)),
    "kink": _normal(lambda m, x: jnp.abs(x)),
    "infinite slope": _normal(lambda m, x: jnp.abs(x) ** 0.75),
    "steep slope": _normal(lambda m, x: jax.nn.sigmoid(1e4 * x)),
    "steep ramp": _normal(lambda m, x: jnp.clip(500 * x, 0, 1)),
    "large offset": _normal(lambda m, x: 1e4 + x**2, m=1.0),
    "jump that stays put": _normal(lambda m, x: (x - m > 0.5) * m, m=1.0),
    "indicator under LR": _normal(lambda m, x: x > 0.5, method=jg.LR()),
    "indicator under WD": _normal(lambda m, x: x > 0.5, method=jg.WD()),
    "declared staircase": _normal(
        lambda m, x: jnp.clip(jnp.floor(x), -2, 2), levels=[-1.0, 0, 1, 2]
    ),
    "absolute clocks": (jg.Simulator(_absolute_clocks, (2, 20)), 0.5, jg.IPA()),
    "jumps that cancel": _ready(models.fu_hu(3), jg.IPA()),
    "continuous switch": _ready(models.fu_mixture(2), jg.IPA()),
    "explicit surrogate": _ready(models.race("S3R")),
    "explicit inventory surrogate": _ready(models.inventory_level(spa="finite")),
    "queue": _ready(models.mm1(horizon=200)),
    "queue near capacity": (models.mm1(horizon=200), 0.98, jg.IPA()),
    "discrete queue": _ready(models.discrete_queue()),
    "tail with its jumps found": _ready(models.mm1_tail()),
    "declared inventory": _ready(_STOCK),
    "barrier with its jumps found": _ready(models.barrier()),
    "declared replacement": _ready(models.replacement()),
    "order statistic": _ready(models.k_out_of_n(law="weibull")),
    "network": _ready(models.activity_network()),
}


def _plain(fn: Any, shape: Any, theta: Any, method: Any = None, **options: Any) -> Specimen:
    return jg.Simulator(fn, shape, **options), theta, method or jg.Auto()


def _branching(rate: Any, u: Any) -> Any:
    def generation(size: Any, u: Any) -> Any:
        return jnp.minimum(2 * ((u < rate) & (jnp.arange(8) < size)).sum(), 8), size

    return jax.lax.scan(generation, 1, u)[1].sum()


def _ruin(premium: Any, u: Any) -> Any:
    return jnp.any(2 + jnp.cumsum(premium + jnp.log(u)) < 0)


def _auction(bid: Any, u: Any) -> Any:
    return jnp.where(bid > u.max(), 1 - bid, 0)


# The check's thresholds were set before any of these was written.
UNTUNED_SOUND: dict[str, Specimen] = {
    "newsvendor": _plain(lambda q, u: 3 * jnp.minimum(q, -jnp.log(u)) - q, (), 1.0),
    "chosen by argmax": _plain(lambda t, u: (x := t * u)[x.argmax()], 3, np.ones(3), jg.IPA()),
    "reflection": _plain(lambda t, u: jnp.abs((t + 3 * u) % 2 - 1), (), 0.3, jg.IPA()),
    "median": _plain(lambda t, u: jnp.median(t * u - u**2), 5, 1.0, jg.IPA()),
    "branching": _plain(_branching, (4, 8), 0.6),
    "ruin": _plain(_ruin, 10, 1.2),
    "auction": _plain(_auction, 2, 0.6),
    "declared auction": _plain(_auction, 2, 0.6, jumps=lambda bid, u: bid),
}
UNTUNED_BIASED: dict[str, Specimen] = {
    "branching under IPA": _plain(_branching, (4, 8), 0.6, jg.IPA()),
    "ruin under IPA": _plain(_ruin, 10, 1.2, jg.IPA()),
    "auction under IPA": _plain(_auction, 2, 0.6, jg.IPA()),
    "tariff bands": _plain(lambda t, u: jnp.ceil(4 * t * u) / 4 + t, (), 0.9, jg.IPA()),
    "rare penalty": _plain(lambda t, u: t + 1e5 * (u * t < 1e-5), (), 1.0, jg.IPA()),
    "half declared": _plain(_auction, 2, 0.6, jumps=lambda bid, u: jnp.array([bid, jnp.nan])),
    "declared twice": _plain(lambda t, u: u.sum() < t, 2, 0.6, jumps=lambda t, u: t - u[::-1]),
    "keyed coin": (jg.Keyed(lambda p, key: jax.random.bernoulli(key, p)), 0.3, jg.IPA()),
}

BIASED: dict[str, Specimen] = {
    "indicator": _normal(lambda m, x: x > 0.5),
    "indicator near zero": _normal(lambda m, x: x > 0.5, m=1e-4),
    "beside a smooth term": _normal(lambda m, x: (x > 0.5) + 10 * m),
    "small jump": _normal(lambda m, x: 0.01 * (x > 0.5) + x),
    "beside kinks": _normal(lambda m, x: jnp.abs(x) + 0.2 * (x > 1)),
    "rare event": _normal(lambda m, x: x > 2.5),
    "rounding": _normal(lambda m, x: jnp.round(10 * x)),
    "threshold under LR": _normal(lambda m, x: x > 2 * m, method=jg.LR()),
    "wrong level": _normal(lambda m, x: x > 0.5, levels=0.4),
    "one of two levels": _normal(lambda m, x: 1.0 * (x > 0) + (x > 1), levels=0.0),
    "argmax": (jg.Simulator(lambda t, u: jnp.argmax(t * u), (3,)), np.ones(3), jg.IPA()),
    "coin": (jg.Simulator(lambda p, u: (u < p).sum(), (10,)), 0.3, jg.IPA()),
    "law that jumps": (_REGIME, 0.0, jg.Auto()),
    "forgotten among declared": _ready(_SERVICE.replace(jumps=_STOCK.jumps)),
    "inventory": _undeclared(_STOCK),
    "long inventory": _undeclared(models.inventory_cost(horizon=3000)),
    "race": _undeclared(models.race()),
    "tail": _undeclared(models.mm1_tail()),
    "partly smoothed tail": _undeclared(models.mm1_tail(smoothing="S1")),
    "digital": _undeclared(models.digital()),
    "barrier": _undeclared(models.barrier()),
    "deadline": _undeclared(models.deadline_risk()),
    "replacement": _undeclared(models.replacement()),
    "discrete queue under IPA": _ready(models.discrete_queue(), jg.IPA()),
}
