"""Every method on every model gives the true gradient, or the refusal or warning listed here."""

import contextlib
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxgrad as jg
from jaxgrad import dist, models
from tests.helpers import KEY, assert_grad, flat, slow_but
from tests.models import oracles

METHODS = {
    "Auto": jg.Auto(),
    "IPA": jg.IPA(),
    "LR": jg.LR(),
    "WD": jg.WD(),
    "RPA": jg.RPA(),
    "DPA": jg.DPA(),
    "SPA-left": jg.SPA("left"),
    "SPA-right": jg.SPA("right"),
    "APA": jg.APA(),
    "FDC": jg.FDC(),
    "FD": jg.FD(),
    "SPSA": jg.SPSA(),
}
# A standard error is at most 0.2 of the gradient's largest entry, but for these methods.
NOISE = {"APA": 0.25, "LR": 0.25, "FD": 0.5, "SPSA": 0.25}
MORE = {"FD": 16, "SPSA": 16}  # These need so many times the replications to get there.


class Case(NamedTuple):
    model: Any
    refuses: str = ""
    warns: str = ""
    truth: Any = None  # a function of theta that gives the expectation, if not the model's exact
    n: int = 8192


TWO_ARCS = [(0, 1), (0, 1)]
CASES = {
    "mm1": Case(models.mm1(horizon=4)),
    "mm1_tail": Case(models.mm1_tail(horizon=4, limit=1.0), warns="IPA"),
    "discrete_queue": Case(models.discrete_queue(horizon=4), refuses="WD RPA", warns="IPA"),
    "tandem": Case(
        models.tandem(horizon=8, warmup=24).replace(theta=np.array([0.2, 0.3])),
        truth=models.tandem_steady_state,
    ),
    "multi_server": Case(
        models.multi_server(horizon=8, warmup=16).replace(theta=0.6),
        truth=models.multi_server_steady_state,
    ),
    "jackson": Case(
        models.jackson([1.0], horizon=6, warmup=0), warns="IPA", truth=oracles.one_station
    ),
    "k_out_of_n": Case(models.k_out_of_n(2, 4, law="weibull"), refuses="WD RPA"),
    "race": Case(models.race(), warns="IPA"),
    "fu_hu": Case(models.fu_hu(2), refuses="LR WD RPA", warns="IPA"),
    "fu_mixture": Case(models.fu_mixture(3), refuses="LR WD RPA", warns="IPA", n=30_000),
    "inventory_level": Case(models.inventory_level(horizon=6), warns="IPA LR"),
    "inventory_cost": Case(models.inventory_cost(horizon=8, unit=0.0), warns="IPA LR", n=30_000),
    "base_stock": Case(models.base_stock(lead_time=1, horizon=4)),
    "activity_network": Case(models.activity_network(TWO_ARCS), truth=oracles.longer_of_two),
    "criticality": Case(models.criticality(TWO_ARCS), warns="IPA", truth=lambda m: m / m.sum()),
    "deadline_risk": Case(
        models.deadline_risk(TWO_ARCS), warns="IPA LR", truth=oracles.either_late
    ),
    "replacement": Case(
        models.replacement(1, duration=1.0, most=8).replace(theta=np.array([0.7, 0.2])),
        refuses="WD RPA",
        warns="IPA LR",
        truth=oracles.one_component,
        n=60_000,
    ),
    "european": Case(models.european()),
    "digital": Case(models.digital(), warns="IPA"),
    "asian": Case(models.asian(dates=3, geometric=True)),
    "barrier": Case(models.barrier(dates=2), warns="IPA LR", truth=oracles.barrier_on_two_dates),
    "bermudan": Case(
        models.bermudan(dates=2).replace(
            theta={"spot": 100.0, "volatility": 0.2, "boundary": np.array([99.0])}
        ),
        warns="IPA LR",
        truth=oracles.bermudan_on_two_dates,
    ),
    "switching": Case(  # state-dependent laws, with a discrete input and a threshold together
        jg.Chain(
            inputs=lambda theta, high: {
                "stay": dist.Bernoulli(jnp.where(high, theta, 0.5)),
                "size": dist.Exponential(mean=1 + theta * high),
            },
            init=lambda theta: False,
            step=lambda theta, high, x: (
                (x["stay"] == 1) & (x["size"] > theta),
                x["size"] + 3 * high,
            ),
            horizon=4,
            jumps=lambda theta, high, x: {"size": theta},
            theta=0.6,
        ),
        warns="IPA LR",
        truth=oracles.switching,
        n=300_000,
    ),
}


def test_every_ready_made_model_has_a_case():
    generic = {"gg1", "ctmc"}  # behind mm1 and jackson
    generic |= {"queueing_network", "reaction_network", "Source", "Station", "mean_waits"}
    generic |= {"multiclass_network"}  # It has exact values in tests of its own.
    assert {name for name in models.__all__ if not name.endswith("steady_state")} <= {
        *CASES,
        *generic,
    }


@pytest.mark.usefixtures("either_backend")
@pytest.mark.parametrize("name", slow_but(CASES, "mm1"))
def test_every_method_is_right_or_says_that_it_is_not(name, subtests, x64):
    model, refuses, warns, expectation, n = CASES[name]
    truth = jax.jit(jax.jacfwd(expectation or model.exact))(model.theta)
    size = np.abs(flat(truth)).max()
    for label, method in METHODS.items():
        expected = contextlib.nullcontext()
        if label in refuses.split():
            expected = pytest.raises(jg.NotApplicableError, match=r"Use (Auto|LR)\(\)")
        elif label in warns.split():
            expected = pytest.warns(jg.BiasWarning, match=r"theta.*Auto\(\)")
        with subtests.test(label), expected:
            more = n * MORE.get(label, 1)
            est = jg.estimate(model, model.theta, key=KEY, n=more, method=method, progress=False)
            if label not in warns.split():
                assert_grad(est, truth, within=size * NOISE.get(label, 0.2))
