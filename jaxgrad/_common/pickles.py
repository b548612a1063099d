"""Lets a pickle name a class as any release has, though it has moved or been renamed since."""

import importlib
import sys
import types

# For each module of a release, the classes that it held: their present modules, and any new name.
_FORMER = {
    "_check": {"Check": "_diagnostics.check"},
    "_compare": {"Comparison": "_studies.compare"},
    "_descent": {"Iterate": "_optimisation.descent", "Schedule": "_optimisation.descent"},
    "_errors": dict.fromkeys(
        ["BiasWarning", "NonFiniteError", "NotApplicableError", "Status"], "_common.errors"
    ),
    "_forms": {"Chain": "_forms.chain", "Model": "_forms.model", "Simulator": "_forms.simulator"},
    "_goal": {"Solution": "_optimisation.goal"},
    "_minimize": {"_State": "_optimisation.driver:DescentState"},
    "_result": {
        "Estimate": "_running.result",
        "Origin": "_running.result:Provenance",
        "Recipe": "_running.result",
    },
    "_study": {"Study": "_studies.study"},
    "_bias.check": {"Check": "_diagnostics.check"},
    "_model.chain": {"Chain": "_forms.chain"},
    "_model.clock": {"Clock": "_model.events.clock"},
    "_model.events": {"Events": "_forms.events"},
    "_model.forms": {"Model": "_forms.model", "Simulator": "_forms.simulator"},
    "_optimisation.ledger": {
        "Entry": "_optimisation.checkpoint:Stage",
        "Ledger": "_optimisation.checkpoint:Checkpoint",
    },
    "_optimisation.legs": {"State": "_optimisation.driver:DescentState"},
    "_optimisation.relative": {"Pace": "_optimisation.relative_adam:StepAdaptation"},
    "_running.result": {"Origin": "_running.result:Provenance"},
    "_wrapping.keyed": {"Keyed": "_forms.keyed"},
    "methods.events.likelihood": {"Likelihood": "methods.events.lr:EventLR"},
    "methods.events.perturbation": {"Perturbation": "methods.events.dpa:EventDPA"},
}


def answer_to_former_names() -> None:
    """Call once the whole package is imported."""
    for module, classes in _FORMER.items():
        former = _stand_in(f"jaxgrad.{module}")
        for name, place in classes.items():
            present, _, new_name = place.partition(":")
            home = importlib.import_module(f"jaxgrad.{present}")
            setattr(former, name, getattr(home, new_name or name))


def _stand_in(name: str) -> types.ModuleType:
    """Import the module of this name, or make an empty one if it no longer exists.

    Python needs a package to exist before it imports a module in it.
    """
    if name not in sys.modules:
        _stand_in(name.rpartition(".")[0])
        sys.modules[name] = types.ModuleType(name)
    return sys.modules[name]
