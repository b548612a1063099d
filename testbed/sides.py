"""The runs of each side, and one judge for both."""

import logging
import math
import time
import warnings
from typing import NamedTuple

import jax
import numpy as np

import jaxgrad as jg
from testbed.problems import Problem

JUDGED = 8192  # replications for a final solution
KEY = np.array([0, 2**20], np.uint32)
_GENERAL = ("ASTRODF", "NELDMD", "STRONG", "ADAM", "ALOE", "SPSA", "RNDSRCH")
_CONSTRAINED = {
    "FACSIZE-2": ("RNDSRCH",),
    "NETWORK-1": ("RNDSRCH",),
    "CONTAM-2": ("RNDSRCH", "FCSA"),
}


class Run(NamedTuple):
    """The solutions that it held, the replications spent by each, and its time."""

    points: np.ndarray
    spent: np.ndarray
    seconds: float
    side_paths: float = 0.0


def ours(problem: Problem, key: int) -> Run:
    began = time.perf_counter()
    best = jg.minimize(
        problem.model,
        np.array(problem.start, float),
        key=jax.random.key(key),
        budget=problem.budget,
        progress=False,
        **problem.options,
    )
    seconds = time.perf_counter() - began
    points, spent = (
        np.vstack([best.trajectory, best.theta]),
        np.append(best.spent, best.replications),
    )
    return Run(points, spent, seconds, best.side_paths)


def solvers(name: str) -> tuple[str, ...]:
    """Those of SimOpt that take the problem's kind of constraint."""
    return _CONSTRAINED.get(name, _GENERAL)


def theirs(name: str, solver: str, keys: int) -> list[Run]:
    from simopt import directory
    from simopt.experiment.run_solver import run_solver

    logging.disable(logging.WARNING)
    with warnings.catch_warnings(action="ignore"):
        pair = directory.solver_directory[solver](), directory.problem_directory[name]()
        table, seconds = run_solver(*pair, keys, n_jobs=1)
    return [
        Run(np.array(rows["solution"].tolist(), float), rows["budget"].to_numpy(), seconds[key])
        for key, rows in table.groupby("mrep")
    ]


def their_start(name: str, n: int) -> tuple[float, float]:
    """The mean of SimOpt's own model at the start, and its standard error."""
    from mrg32k3a.mrg32k3a import MRG32k3a
    from simopt import base, directory

    problem = directory.problem_directory[name]()
    start = base.Solution(problem.factors["initial_solution"], problem)
    start.attach_rngs([MRG32k3a(s_ss_sss_index=[0, i, 0]) for i in range(problem.model.n_rngs)])
    problem.simulate(start, n)
    return start.objectives_mean[0], start.objectives_stderr[0]


def judge(problem: Problem, point: np.ndarray, n: int = JUDGED) -> tuple[float, float]:
    """The objective and the worst constraint, on random numbers that are common to every call."""
    options = problem.options
    mean = jg.expectation(problem.model, n)(point, KEY)
    objective = options["objective"](point, mean) if "objective" in options else mean
    worst = np.max(options["constraint"](point, mean)) if "constraint" in options else -math.inf
    return float(objective), float(worst)
