"""A table's cell, and the measurement behind ours."""

import importlib
import json
import math
import sys
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

import jaxgrad as jg

_GROUPS = 32


class Cell(NamedTuple):
    """One figure: as printed, as it should have been, and as jaxgrad finds it."""

    table: str
    row: str
    column: str
    printed: float | None
    recomputed: float
    ours: float
    error: float  # the standard error of ours
    recomputed_error: float = 0.0
    note: str = ""

    @property
    def agrees(self) -> bool:
        """Within 4.5 standard errors, and the digits to which the recomputed figure is known."""
        slack = 4.5 * math.hypot(self.error, self.recomputed_error) + 1e-6 * abs(self.recomputed)
        return abs(self.ours - self.recomputed) <= slack + 1e-9


class Sampled(NamedTuple):
    """The mean and the variance of one replication's derivative, with their standard errors."""

    mean: float
    mean_error: float
    variance: float
    variance_error: float


def regenerate(paper: str, quick: bool) -> list[Cell]:
    """All the cells of the named module, in float64."""
    jax.config.update("jax_enable_x64", True)
    cells = list(importlib.import_module(paper).cells(quick))
    print(f"{paper}: {len(cells)} cells", file=sys.stderr)
    return cells


def load(name: str) -> dict[str, list[dict[str, Any]]]:
    return json.loads((Path(__file__).parent / "data" / f"{name}.json").read_text())


def measure(model: Any, theta: float, method: Any, n: int) -> Sampled:
    """About `n` replications, in groups whose scatter gives the variance its error."""
    size, key = max(n // _GROUPS, 2), jax.random.key(0)
    parts = [
        jg.estimate(
            model,
            theta,
            key=key,
            n=size,
            start=g * size,
            method=method,
            check=False,
            progress=False,
        )
        for g in range(_GROUPS)
    ]
    whole = parts[0].merge(*parts[1:])
    variances = [float(part.grad_stderr) ** 2 * size for part in parts]
    error = float(whole.grad_stderr)
    return Sampled(
        float(whole.grad),
        error,
        error**2 * whole.n,
        float(np.std(variances, ddof=1)) / _GROUPS**0.5,
    )
