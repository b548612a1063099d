"""Picks an estimator for a budget, by its error for the replications that it takes."""

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from jaxgrad._analysis.sites import Verdict, classify_sites
from jaxgrad._common.errors import NonFiniteError
from jaxgrad._common.trees import Array
from jaxgrad._diagnostics.static_check import doubts
from jaxgrad._model.problem import Problem
from jaxgrad._optimisation.selection import Selector
from jaxgrad._running.machine import Machine
from jaxgrad._running.task import Task
from jaxgrad.engine.sampling import Reseeded
from jaxgrad.engine.streams import Purpose
from jaxgrad.methods.auto import Auto
from jaxgrad.methods.ipa import IPA
from jaxgrad.methods.lr import LR
from jaxgrad.methods.shared.base import Method, profile, resolve
from jaxgrad.methods.shared.modes import tangents_carried
from jaxgrad.methods.spsa import SPSA

_MARGIN = 6.0  # Another method must beat `Auto` by this factor, since a short pilot is noisy.
_FEWEST_IF_RARE = 256  # A pilot needs so many runs to tell the variance of terms that seldom show.
_LEAST_BIAS = 0.3  # IPA's bias is taken to be this share of its gradient, even if none shows.


class Choice(NamedTuple):
    """The method to set out with, the one to arrive with, and what the pilot cost."""

    first: Method | None
    last: Method | None
    runs: int = 0
    side_paths: float = 0.0


class _Trial(NamedTuple):
    gradient: np.ndarray  # It is by parameter and output, in the units that the goal cares about.
    variance: np.ndarray  # This is the variance of that mean.
    error: float  # This is the error for the runs that a step can draw on.


def has_steps(problem: Problem) -> bool:
    """Tell whether the expectation may jump, or move in a way that no gradient shows."""
    found = classify_sites(problem.deciding)
    sites = found.having(Verdict.STAIRCASE, Verdict.HIDDEN, Verdict.FIXED)
    return not all(found.verdicts[site] is Verdict.FIXED and site.is_tie for site in sites)


def with_baseline(method: Method, problem: Problem, mean: Array) -> Method:
    """Give a likelihood ratio this mean output as its baseline, in place of a pilot of its own."""
    if isinstance(getattr(method, "baseline", None), str):
        baseline = problem.outputs.unflatten(np.asarray(mean, problem.abstract_theta.dtype))
        return dataclasses.replace(method, baseline=baseline)  # type: ignore[type-var]
    return method


def choose(selector: Selector, theta: Array, mean: Array, each: int, horizon: int) -> Choice:
    """Try each method for about `each` runs. A step is in effect the mean of `horizon` runs."""
    problem = selector.problem
    scheme = Reseeded(selector.key_data, np.array(Purpose.PILOT, np.uint32))
    auto = with_baseline(resolve(Auto(), problem, 1), problem, mean)
    if profile(auto, problem).is_pathwise:
        return Choice(auto, auto)
    weights = np.abs(selector.linearised(theta[None], mean[None])[1][0]).sum(0)
    methods: dict[str, Method] = {}
    trials: dict[str, _Trial] = {}
    runs, side_paths = 0, 0.0
    rivals = {"Auto": auto, "IPA": IPA(), "LR": LR(), "SPSA": SPSA()}
    if not tangents_carried(problem):  # IPA would carry one for each weight, and see no decision.
        del rivals["IPA"]
    for name, method in rivals.items():
        try:
            methods[name] = method = with_baseline(resolve(method, problem, 1), problem, mean)
            own = profile(method, problem)
            if name == "Auto" and each < _FEWEST_IF_RARE and own.has_rare_terms:
                continue
            if name == "LR" and (own.is_pathwise or doubts(problem, method)):
                continue
            task = Task(problem, theta, scheme, method, 1, 1, Machine(progress=False))
            count = each // own.runs
            runs += count * own.runs
            side_paths += count * method._side_paths(problem)
            (_, gradient), (_, stderr) = task.summary(task.tally(0, count, planned=each))
        except (NonFiniteError, ValueError):  # It does not apply, or looks outside the model.
            continue
        units = np.asarray(task.setting.scale_of(theta))[:, None] * weights
        variance = (stderr * units) ** 2
        # Side paths are outside the budget, but they are work too.
        work = math.sqrt(own.runs * task.work)
        if gradient.any() or name == "Auto":
            trials[name] = _Trial(
                gradient * units, variance, variance.sum() * count * work / horizon
            )
    errors = {name: t.error * (1 if name == "Auto" else _MARGIN) for name, t in trials.items()}
    sound = min(set(errors) - {"IPA"}, key=lambda name: (errors[name], name), default=None)
    if sound and "IPA" in errors:
        errors["IPA"] += _squared_bias(trials["IPA"], trials[sound])
    first = min(errors, key=lambda name: errors[name], default=None)
    return Choice(methods.get(first or ""), methods.get(sound or ""), runs, side_paths)


def _squared_bias(pathwise: _Trial, sound: _Trial) -> float:
    seen = ((pathwise.gradient - sound.gradient) ** 2 - pathwise.variance - sound.variance).sum()
    return max(seen, _LEAST_BIAS**2 * (pathwise.gradient**2).sum())
