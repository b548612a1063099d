"""Event models as a user would write them, with derivatives that were found without simulation."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

import jaxgrad as jg
from jaxgrad import Clock, dist
from tests.events.truth import TRUTH


class Case(NamedTuple):
    model: Any
    theta: dict
    truth: dict  # for each output: its mean, and its derivatives in the order of theta


def by_rate(rate, active=True):
    return Clock(rate=rate, active=active)


def by_law(rate, active=True):
    return Clock(dist.Exponential(rate=rate), active=active)


def mm1k(arrival=by_rate, service=by_rate):
    def clocks(theta, n):
        return {"arrival": arrival(theta["lam"]), "service": service(theta["mu"], n > 0)}

    def fire(theta, n, event):
        lost = event["arrival"] & (n == 4)
        return n + event["arrival"] - lost - event["service"], {"lost": lost}

    return Case(
        jg.Events(
            clocks,
            lambda theta: 0,
            fire,
            until=lambda theta: theta["horizon"],
            cost_rate=lambda theta, n: {"area": n},
            final=lambda theta, n: {"full_at_end": n == 4},
        ),
        {"lam": 1.2, "mu": 1.0, "horizon": 20.0},
        TRUTH["mm1k"],
    )


def erlang_a(**options):
    def clocks(theta, n):
        return {
            "arrival": Clock(rate=theta["lam"]),
            "service": Clock(rate=theta["mu"] * jnp.minimum(n, 3)),
            "leave": Clock(rate=theta["alpha"] * jnp.maximum(n - 3, 0)),
        }

    def fire(theta, n, event):
        return n + event["arrival"] - event["service"] - event["leave"], {
            "abandoned": event["leave"]
        }

    waiting = {"cost_rate": lambda theta, n: {"queue_area": jnp.maximum(n - 3, 0)}}
    model = jg.Events(clocks, lambda theta: 0, fire, until=10.0, **waiting | options)
    return Case(model, {"lam": 3.5, "mu": 1.0, "alpha": 0.5}, TRUTH["erlang_a"])


def mm1_patience(customers=20, places=20):
    """Each customer takes the next place of a ring, and has a clock there while waiting."""

    def clocks(theta, s):
        return {
            "arrival": Clock(rate=theta["lam"], active=s["come"] < customers),
            "service": Clock(rate=theta["mu"], active=s["busy"]),
            "leave": Clock(theta["patience"], active=s["waiting"]),
        }

    def fire(theta, s, event):
        place = jnp.arange(places)
        waiting = s["waiting"] & ~event["leave"] | event["arrival"] & (place == s["come"] % places)
        come, busy = s["come"] + event["arrival"], s["busy"] & ~event["service"]
        order = jnp.where(waiting, (place - come) % places, places)
        starts = waiting & ~busy & (order == order.min())
        s = {"come": come, "busy": busy | starts.any(), "waiting": waiting & ~starts}
        return s, {"abandoned": event["leave"].any()}

    model = jg.Events(
        clocks,
        lambda theta: {"come": 0, "busy": False, "waiting": jnp.zeros(places, bool)},
        fire,
        until=np.inf,
        cost_rate=lambda theta, s: {"total_wait": s["waiting"].sum()},
        stop=lambda theta, s: (s["come"] == customers) & ~s["waiting"].any(),
    )
    return Case(model, {"lam": 0.9, "mu": 1.0, "patience": 2.0}, TRUTH["mm1_patience"])


def tandem_blocking(clock=by_law):
    def clocks(theta, s):
        first, second, blocked = s
        return {
            "arrival": Clock(rate=theta["lam"]),
            "first": clock(theta["mu1"], (first > 0) & ~blocked),
            "second": clock(theta["mu2"], second > 0),
        }

    def fire(theta, s, event):
        first, second, blocked = s
        lost, second = event["arrival"] & (first == 3), second - event["second"]
        ready = blocked | event["first"]
        moves = ready & (second < 2)
        s = first + event["arrival"] - lost - moves, second + moves, ready & ~moves
        return s, {"departures": event["second"], "lost": lost}

    model = jg.Events(
        clocks,
        lambda theta: (0, 0, False),
        fire,
        until=20.0,
        cost_rate=lambda theta, s: {"blocked_time": s[2]},
    )
    return Case(model, {"lam": 1.0, "mu1": 1.5, "mu2": 1.2}, TRUTH["tandem_blocking"])


def erlang_loss(holding):
    def clocks(theta, busy):
        return {"call": Clock(rate=theta["lam"]), "done": Clock(holding(theta), active=busy)}

    def fire(theta, busy, event):
        taken = event["call"] & (jnp.arange(3) == busy.argmin())
        lost = (event["call"] & busy.all()) / theta["lam"]
        return busy & ~event["done"] | taken, {"lost_fraction": lost}

    return jg.Events(
        clocks,
        lambda theta: jnp.zeros(3, bool),
        fire,
        until=10.0,
        cost_rate=lambda theta, busy: {"busy": busy.sum()},
    )


def age_replacement():
    def clocks(theta, _):
        life = dist.Weibull(concentration=2.0, scale=theta["scale"])
        return {
            "failure": Clock(life, reset_by="planned"),
            "planned": Clock(theta["age"], reset_by="failure"),
        }

    def fire(theta, _, event):
        return (), {"cost": 5 * event["failure"] + event["planned"], "failures": event["failure"]}

    model = jg.Events(clocks, lambda theta: (), fire, until=lambda theta: theta["horizon"])
    return Case(model, {"age": 0.7, "scale": 1.0, "horizon": 3.0}, TRUTH["age_replacement"])


def time_varying():
    """Arrivals are thinned from a rate of 3."""

    def clocks(theta, s):
        n, servers = s
        return {
            "candidate": Clock(rate=3.0),
            "service": Clock(rate=theta["mu"] * jnp.minimum(n, servers)),
            "shift": Clock(theta["shift"], active=servers == 1),
        }

    def fire(theta, s, event):
        n, servers = s
        rate = theta["base"] * (1 + theta["swing"] * jnp.sin(2 * jnp.pi * event.time / 10))
        arrives = event["candidate"] & (3 * event["u"] < rate)
        lost = arrives & (n == 6)
        return (n + arrives - lost - event["service"], servers + event["shift"]), {"lost": lost}

    model = jg.Events(
        clocks,
        lambda theta: (0, 1),
        fire,
        until=10.0,
        inputs=lambda theta, s: {"u": dist.Uniform()},
        cost_rate=lambda theta, s: {"queue_area": jnp.maximum(s[0] - s[1], 0)},
    )
    return Case(model, {"base": 1.5, "swing": 0.6, "mu": 1.1, "shift": 3.0}, TRUTH["time_varying"])


def hitting(clock=by_rate):
    def clocks(theta, s):
        return {"arrival": clock(theta["lam"]), "service": clock(theta["mu"], s[0] > 0)}

    def fire(theta, s, event):
        n = s[0] + event["arrival"] - event["service"]
        in_time = (n == 5) & (event.time <= theta["deadline"])
        return (n, s[1] | (n == 0)), {"by_deadline": in_time}

    model = jg.Events(
        clocks,
        lambda theta: (1, False),
        fire,
        until=np.inf,
        stop=lambda theta, s: s[0] == 5,
        cost_rate=lambda theta, s: {"time": 1.0},
        final=lambda theta, s: {"before_empty": ~s[1]},
    )
    return Case(model, {"lam": 0.8, "mu": 1.0, "deadline": 15.0}, TRUTH["hitting"])


def sir(kind):
    """People fall ill in the order of their numbers."""

    def clocks(theta, s):
        size, ill = s
        spell = {"rate": 1 / theta["period"]} if kind == "markov" else {"life": theta["period"]}
        return {
            "infection": Clock(rate=theta["beta"] * (20 - size) * ill.sum() / 20),
            "recovery": Clock(**spell, active=ill),
        }

    def fire(theta, s, event):
        size, ill = s
        ill = ill & ~event["recovery"] | event["infection"] & (jnp.arange(20) == size)
        return (size + event["infection"], ill), None

    model = jg.Events(
        clocks,
        lambda theta: (1, jnp.arange(20) == 0),
        fire,
        until=np.inf,
        stop=lambda theta, s: ~s[1].any(),
        cost_rate=(lambda theta, s: {"markov_duration": 1.0}) if kind == "markov" else None,
        final=lambda theta, s: {f"{kind}_size": s[0], f"{kind}_major": s[0] >= 10},
    )
    truth = {name: row for name, row in TRUTH["sir"].items() if name.startswith(kind)}
    return Case(model, {"beta": 1.5, "period": 1.2}, truth)


def with_costs(model, by_event=None, by_time=None):
    """The model with other costs, as functions of theta and its own."""

    def fire(theta, state, event):
        state, cost = model.fire(theta, state, event)
        return state, by_event(theta, cost)

    rate = by_time and (lambda theta, state: by_time(theta, model.cost_rate(theta, state)))
    return model.replace(fire=fire, cost_rate=rate, stop=None)


def long_runs():
    def share(theta, cost):
        return {"abandon_fraction": cost["abandoned"] / theta["lam"]}

    def wait(theta, cost):
        return {"mean_wait": cost["total_wait"] / theta["lam"]}

    def weibull(theta):
        return dist.Weibull(concentration=theta["shape"], scale=theta["scale"])

    lines = {"lam": 2.0, "scale": 1.2, "shape": 2.0}
    centre, patient = erlang_a(), mm1_patience(customers=2**30, places=16)
    tandem, parts = tandem_blocking(by_rate), age_replacement()
    return {
        "erlang_a": (with_costs(centre.model, share), centre.theta),
        "mm1_patience": (with_costs(patient.model, share, wait), patient.theta),
        "tandem_blocking": (
            with_costs(tandem.model, lambda t, c: {"throughput": c["departures"]}),
            tandem.theta,
        ),
        "age_replacement": (
            with_costs(parts.model, lambda t, c: {"cost_rate": c["cost"]}),
            parts.theta,
        ),
        "weibull": (erlang_loss(weibull), lines),
        "fixed": (erlang_loss(lambda theta: theta["scale"]), lines),
    }
