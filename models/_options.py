"""Options on a Black-Scholes asset. Theta has "spot" and "volatility".

So `grad["spot"]` is delta, `grad["volatility"]` is vega, and with `order=2`,
`hessian["spot"]["spot"]` is gamma.
"""

import math
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr

from jaxgrad import Chain, Model, dist
from jaxgrad.models._shared import POSITIVE, Array, Theta, require_count

_THETA = {"spot": 100.0, "volatility": 0.2}


def _log_return(theta: Theta, rate: float, time: float) -> tuple[Array, Array]:
    """Give the mean and the standard deviation of the log return."""
    return (rate - theta["volatility"] ** 2 / 2) * time, theta["volatility"] * math.sqrt(time)


def _call_on(price: dist.LogNormal, strike: float) -> Array:
    """Give the mean of (price - strike)+."""
    z = (price.loc - math.log(strike)) / price.scale
    return price.mean * ndtr(z + price.scale) - strike * ndtr(z)


def _final_price(theta: Theta, rate: float, maturity: float) -> dist.LogNormal:
    drift, spread = _log_return(theta, rate, maturity)
    return dist.LogNormal(jnp.log(theta["spot"]) + drift, spread)


def european(*, strike: float = 100.0, rate: float = 0.05, maturity: float = 1.0) -> Model:
    """Price of a European call."""
    discount = math.exp(-rate * maturity)
    return Model(
        inputs=lambda theta: {"price": _final_price(theta, rate, maturity)},
        output=lambda theta, x: discount * jnp.maximum(x["price"] - strike, 0),
        bounds=POSITIVE,
        exact=lambda theta: discount * _call_on(_final_price(theta, rate, maturity), strike),
        theta=dict(_THETA),
    )


def digital(*, strike: float = 100.0, rate: float = 0.05, maturity: float = 1.0) -> Model:
    """Price of an option that pays 1 if the asset ends above the strike."""
    discount = math.exp(-rate * maturity)
    return european(strike=strike, rate=rate, maturity=maturity).replace(
        output=lambda theta, x: discount * (x["price"] > strike),
        exact=lambda theta: discount * _final_price(theta, rate, maturity).sf(strike),
    )


def _monitored(
    observe: Callable[[Theta, Array, Array, Array], tuple[Array, Array]],
    dates: int,
    rate: float,
    maturity: float,
) -> Chain:
    """Make a chain over even dates, whose state is a price, a memory, a date and a discount.

    `observe(theta, price, memory, date)` gives the next memory, which starts at 0, and the payment.
    """
    require_count("dates", dates)
    interval = maturity / dates

    def step(theta: Theta, state: Array, x: dict[str, Array]) -> tuple[Array, Array]:
        price, memory, date, discount = state
        price, discount = price * jnp.exp(x["return"]), discount * math.exp(-rate * interval)
        memory, payment = observe(theta, price, memory, date)
        return (price, memory, date + 1, discount), discount * payment

    return Chain(
        inputs=lambda theta, _: {"return": dist.Normal(*_log_return(theta, rate, interval))},
        init=lambda theta: (theta["spot"], 0.0, 0, 1.0),
        step=step,
        horizon=dates,
        reduce="sum",
        bounds=POSITIVE,
        theta=dict(_THETA),
    )


def asian(
    *,
    strike: float = 100.0,
    rate: float = 0.05,
    maturity: float = 1.0,
    dates: int = 12,
    geometric: bool = False,
) -> Chain:
    """Price of a call on the arithmetic mean price, or on the geometric one, which has `exact`."""

    def observe(theta: Theta, price: Array, total: Array, date: Array) -> tuple[Array, Array]:
        total += jnp.log(price) if geometric else price
        mean = jnp.exp(total / dates) if geometric else total / dates
        return total, jnp.where((date == dates - 1) & (mean > strike), mean - strike, 0)

    def exact(theta: Theta) -> Array:
        drift, spread = _log_return(theta, rate, maturity * (dates + 1) / (2 * dates))
        mean = dist.LogNormal(
            jnp.log(theta["spot"]) + drift, spread * math.sqrt((2 * dates + 1) / (3 * dates))
        )
        return math.exp(-rate * maturity) * _call_on(mean, strike)

    return _monitored(observe, dates, rate, maturity).replace(exact=exact if geometric else None)


def barrier(
    *,
    strike: float = 100.0,
    level: float = 130.0,
    rate: float = 0.05,
    maturity: float = 1.0,
    dates: int = 12,
) -> Chain:
    """Price of a call that is void if the asset is above `level` on any date."""

    def observe(theta: Theta, price: Array, void: Array, date: Array) -> tuple[Array, Array]:
        void = jnp.maximum(void, price > level)
        return void, (date == dates - 1) * (1 - void) * jnp.maximum(price - strike, 0)

    return _monitored(observe, dates, rate, maturity)


def bermudan(
    *, strike: float = 100.0, rate: float = 0.05, maturity: float = 1.0, dates: int = 4
) -> Chain:
    """Price of a put exercised on the first date that the asset is below theta's "boundary".

    The boundary has a price for each date but the last, when it is the strike.
    """

    def boundary(theta: Theta, date: Array) -> Array:
        if np.shape(theta["boundary"]) != (dates - 1,):
            raise ValueError(
                f"theta['boundary'] must hold {dates - 1} prices, one for each date but the last."
            )
        return jnp.append(jnp.asarray(theta["boundary"]), strike)[date]

    def observe(theta: Theta, price: Array, spent: Array, date: Array) -> tuple[Array, Array]:
        exercise = price < boundary(theta, date)
        return jnp.maximum(spent, exercise), (1 - spent) * exercise * (strike - price)

    put = _monitored(observe, dates, rate, maturity)
    return put.replace(theta=_THETA | {"boundary": np.full(dates - 1, 0.9 * strike)})
