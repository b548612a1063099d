"""Lists the public interface. After adding to it: `python -m tests.released.interface`."""

import inspect
import json
from pathlib import Path

import jaxgrad as jg
from jaxgrad import dist, models, plot

PINNED = Path(__file__).with_name("interface.json")


def _default(value):
    return "..." if inspect.isfunction(value) else repr(value)


def _arguments(function):
    """Each as a call would show it, with a `*` before those that go by name only."""
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return None
    return [
        "*" * (p.kind != p.POSITIONAL_OR_KEYWORD)
        + p.name
        + ("" if p.default is p.empty else f"={_default(p.default)}")
        for p in parameters
    ]


def _members(cls):
    inherited = {n for base in cls.__mro__ if "jaxgrad" not in base.__module__ for n in dir(base)}
    names = {*dir(cls), *(n for base in cls.__mro__ for n in inspect.get_annotations(base))}
    return sorted(name for name in names - inherited if not name.startswith("_"))


def interface():
    """The arguments of each public function, class and method, and None for other attributes."""
    found = {}
    for module in (jg, dist, models, plot):
        own = [n for n, f in vars(module).items() if inspect.getmodule(f) is module and n[0] != "_"]
        for name in getattr(module, "__all__", own):
            thing, path = getattr(module, name), f"{module.__name__}.{name}"
            found[path] = None if thing is jg.Status else _arguments(_constructor(thing))
            for member in _members(thing) if inspect.isclass(thing) else ():
                value = getattr(thing, member, None)
                found[f"{path}.{member}"] = _arguments(value) if inspect.isfunction(value) else None
    return found | {
        f"jaxgrad.Status({status.value}) is {status.name}": None for status in jg.Status
    }


def _constructor(thing):
    return thing.__init__ if inspect.isclass(thing) else thing


if __name__ == "__main__":
    rows = (f"{json.dumps(name)}: {json.dumps(value)}" for name, value in interface().items())
    PINNED.write_text("{\n" + ",\n".join(rows) + "\n}\n")
