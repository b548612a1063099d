"""Stores what a release pickles. It uses public names only, so that it runs on any of them.

To pin a release, check it out elsewhere and run, from that folder:
`PYTHONPATH=. python path/to/store.py <commit>`.
"""

import contextlib
import inspect
import pickle
import sys
from pathlib import Path
from unittest import mock

import jax
import optax
from tqdm import tqdm

import jaxgrad as jg
from jaxgrad import dist

KEY = jax.random.key(0)


def inputs(theta):
    return {"x": dist.Normal(theta, 1.0)}


def smooth(theta, x):
    return (x["x"] - 3) ** 2


def jumping(theta, x):
    return (x["x"] - 3) ** 2 + (x["x"] > 3)


def clocks(rate, count):
    return {"birth": jg.Clock(rate=rate)}


def nobody(rate):
    return 0


def birth(rate, count, event):
    return count + 1, None


def distance(rate, count):
    return (count - 3) ** 2


def births():
    return jg.Events(clocks, nobody, birth, until=1.0, final=distance, bounds=(0.1, 9.0))


RUNS = {
    "default": lambda: (jg.Model(inputs, smooth), {"steps": 400}),
    "adam": lambda: (jg.Model(inputs, smooth), {"steps": 400, "optimizer": optax.adam(0.05)}),
    "budget": lambda: (jg.Model(inputs, smooth), {"budget": 20_000}),
    "budget, jumps": lambda: (jg.Model(inputs, jumping), {"budget": 20_000}),
    "budget, events": lambda: (births(), {"budget": 4000}),
}


def solve(name, **options):
    model, own = RUNS[name]()
    return jg.minimize(model, 1.0, key=KEY, **own | options)


@contextlib.contextmanager
def ctrl_c_in_descent(number):
    """Interrupts an optimiser early in its first or a later descent."""
    bars = {}

    def update(bar, count):
        if bar.unit == " steps":
            bars[id(bar)] = bar
            if len(bars) == number:
                raise KeyboardInterrupt

    with mock.patch.object(tqdm, "update", update):
        yield


def interrupted(name):
    """The part before Ctrl-C, and the answer of a run that went on."""
    with ctrl_c_in_descent(2 if name.startswith("budget") else 1):
        part = solve(name)
    assert part.status == jg.Status.INTERRUPTED, name
    return part, float(solve(name).theta)


def results():
    model = jg.Model(inputs, smooth)
    found = [
        jg.estimate(model, 1.0, key=KEY, n=64, order=2),
        jg.check(jg.Model(inputs, jumping), 1.0, key=KEY, method=jg.IPA()),
        jg.compare(model, 1.0, key=KEY, n=64, methods=[jg.IPA(), jg.FDC()]),
        solve("default"),
        jg.study(model, 1.0, key=KEY, budgets=[16, 64], methods=[jg.IPA()], truth=-4.0),
    ]
    if hasattr(jg, "history"):
        found += [jg.history(births(), 3.0, key=KEY), solve("budget")]
    return [(result, result.records()) for result in found]


def first_half(method):
    return jg.estimate(jg.Model(inputs, jumping), 1.0, key=KEY, n=512, method=method)


if __name__ == "__main__":
    has_budgets = "budget" in inspect.signature(jg.minimize).parameters
    stored = {
        "results": results(),
        "runs": {n: interrupted(n) for n in RUNS if has_budgets or not n.startswith("budget")},
        "methods": [jg.Auto(), jg.IPA(), jg.LR(), jg.FDC(0.1), jg.SPSA(), jg.SPA(), jg.WD()],
        "forms": [jg.Model, jg.Simulator, jg.Chain]
        + [getattr(jg, name) for name in ("Events", "Clock", "Keyed") if hasattr(jg, name)],
        "half": first_half(jg.LR()),
    }
    Path(__file__).with_name(f"{sys.argv[1]}.pickle").write_bytes(pickle.dumps(stored))
