"""The `jaxgrad` command."""

import argparse
import ast
import inspect
import json
import math
import os
import runpy
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxgrad import NonFiniteError, __version__, compare, models
from jaxgrad._forms.base import Form

__all__ = ["main"]


def _catalogue() -> dict[str, Callable[..., Form]]:
    """Give the ready-made models that need no arguments."""
    builders = {name: getattr(models, name) for name in models.__all__}
    return {
        name: build
        for name, build in builders.items()
        if all(p.default is not p.empty for p in inspect.signature(build).parameters.values())
    }


def _literal(text: str) -> Any:
    """Parse a Python or JSON literal, or else keep the text itself."""
    for parse in (ast.literal_eval, json.loads):
        try:
            return parse(text)
        except (ValueError, SyntaxError):
            continue
    return text


def _as_theta(value: Any) -> Any:
    if isinstance(value, dict):
        return {name: _as_theta(part) for name, part in value.items()}
    try:
        if value is not None:
            return np.asarray(value, float)
    except (TypeError, ValueError):
        pass
    raise ValueError(
        f'--theta must be a number, a list or a dict of them, such as \'{{"s": 200, "S": 600}}\', '
        f"but it has {value!r}."
    )


def _load(target: str, settings: Sequence[str]) -> Form:
    file, colon, name = target.rpartition(":")
    if colon:
        if not Path(file).is_file():
            raise ValueError(f"There is no file {file}.")
        # Python does the same when it runs the file.
        sys.path.insert(0, str(Path(file).resolve().parent))
        defined = runpy.run_path(file)
        found = [label for label, value in defined.items() if isinstance(value, Form)]
        if name not in defined:
            raise ValueError(f"{file} does not define {name!r}. Its models are {found}.")
        source = defined[name]
    elif target in _catalogue():
        source = _catalogue()[target]
    else:
        raise ValueError(
            f"There is no model {target!r}. Run `jaxgrad models`, or give file.py:name."
        )
    if any("=" not in setting for setting in settings):
        raise ValueError("--set takes NAME=VALUE, such as horizon=100.")
    options = {name: _literal(text) for name, _, text in (s.partition("=") for s in settings)}
    model = (
        source.replace(**options)
        if isinstance(source, Form)
        else source(**options)
        if callable(source)
        else None
    )
    if not isinstance(model, Form):
        raise TypeError(
            f"{target} must be a model, such as a Chain, or a function that returns one."
        )
    return model


def _plain(value: Any) -> Any:
    """Convert a result for strict JSON, which has no NaN or infinity."""
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _list_models(arguments: argparse.Namespace) -> str:
    about = {name: (build.__doc__ or "").splitlines()[0] for name, build in _catalogue().items()}
    if arguments.json:
        return json.dumps([{"name": name, "about": text} for name, text in about.items()], indent=2)
    return "\n".join(f"{name:18}{text}" for name, text in about.items())


def _compare(arguments: argparse.Namespace) -> str:
    if arguments.x64:
        jax.config.update("jax_enable_x64", True)
    model = _load(arguments.model, arguments.set)
    theta = model.theta if arguments.theta is None else _as_theta(_literal(arguments.theta))
    if isinstance(theta, dict) and isinstance(model.theta, dict) and set(theta) < set(model.theta):
        theta = model.theta | theta
    if theta is None:
        raise ValueError(
            "This model has no theta of its own. Pass --theta, or give the model theta=."
        )
    table = compare(model, theta, key=jax.random.key(arguments.seed), n=_literal(arguments.n))
    shown = jax.tree.map(lambda leaf: np.asarray(leaf).tolist(), theta)
    if not arguments.json:
        return f"{arguments.model} at theta = {shown}\n{table}"
    rows = [{name: _plain(cell) for name, cell in row.items()} for row in table.records()]
    run = {
        "model": arguments.model,
        "theta": shown,
        "n": int(_literal(arguments.n)),
        "seed": arguments.seed,
    }
    return json.dumps(
        run | {"rows": rows, "biased": table.biased, "skipped": table.skipped}, indent=2
    )


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="jaxgrad", description="Gradients of stochastic simulations."
    )
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(required=True)
    listing = commands.add_parser("models", help="list the ready-made models")
    listing.set_defaults(run=_list_models)
    table = commands.add_parser("compare", help="run every method that applies to a model")
    table.set_defaults(run=_compare)
    table.add_argument("model", help="a name from `jaxgrad models`, or file.py:name")
    table.add_argument("--theta", help="a number, a list or a dict (default: the model's own)")
    table.add_argument("-n", "--n", default="20000", help="replications (default: %(default)s)")
    table.add_argument(
        "--seed", type=int, default=0, help="of the random key (default: %(default)s)"
    )
    table.add_argument(
        "--set", action="append", default=[], metavar="NAME=VALUE", help="an argument of the model"
    )
    table.add_argument("--x64", action="store_true", help="compute in float64")
    for command in (listing, table):
        command.add_argument("--json", action="store_true", help="print JSON")
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    arguments = _parser().parse_args(argv)
    try:
        print(arguments.run(arguments), flush=True)
    except (ValueError, TypeError, OverflowError, SyntaxError, NonFiniteError) as error:
        print(f"jaxgrad: {error}", file=sys.stderr)
        return 2
    except BrokenPipeError:  # The reader has had enough, as `head` does.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except KeyboardInterrupt:
        return 130
    return 0
