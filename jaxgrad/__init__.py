"""Gradients of the expected output of a stochastic simulation, with error bars."""

from jaxgrad import dist
from jaxgrad._common.errors import BiasWarning, NonFiniteError, NotApplicableError, Status
from jaxgrad._common.pickles import answer_to_former_names as _answer_to_former_names
from jaxgrad._diagnostics.check import Check, check
from jaxgrad._estimation.estimate import estimate
from jaxgrad._estimation.expectation import expectation, surrogate
from jaxgrad._estimation.history import History, history
from jaxgrad._estimation.risk import cvar, quantile
from jaxgrad._estimation.sweep import sweep
from jaxgrad._estimation.tail_probability import tail_probability
from jaxgrad._estimation.uniforms import uniforms
from jaxgrad._fitting.fit import fit
from jaxgrad._fitting.result import Fit
from jaxgrad._forms.chain import Chain
from jaxgrad._forms.events import Events
from jaxgrad._forms.keyed import Keyed
from jaxgrad._forms.model import Model
from jaxgrad._forms.simulator import Simulator
from jaxgrad._model.events.clock import Clock, Deadline
from jaxgrad._model.events.rate import Rate
from jaxgrad._native.backend import backend
from jaxgrad._optimisation.goal import Solution
from jaxgrad._optimisation.minimize import minimize
from jaxgrad._optimisation.sample_average import minimize_sample_average
from jaxgrad._running.result import Estimate
from jaxgrad._steady.observed import estimate_from_data
from jaxgrad._steady.steady_state import steady_state
from jaxgrad._studies.compare import Comparison, compare
from jaxgrad._studies.study import Study, study
from jaxgrad._studies.tune import tune
from jaxgrad.methods.apa import APA
from jaxgrad.methods.auto import Auto
from jaxgrad.methods.dpa import DPA
from jaxgrad.methods.fd import FD
from jaxgrad.methods.fdc import FDC
from jaxgrad.methods.ipa import IPA
from jaxgrad.methods.lr import LR
from jaxgrad.methods.over_ipa import OverIPA
from jaxgrad.methods.rpa import RPA
from jaxgrad.methods.spa import SPA
from jaxgrad.methods.spsa import SPSA
from jaxgrad.methods.wd import WD

# The ready-made models are written on the names above, so they come last.
from jaxgrad import models  # isort: skip

_answer_to_former_names()

__version__ = "0.1.0"

__all__ = [
    "APA",
    "DPA",
    "FD",
    "FDC",
    "IPA",
    "LR",
    "RPA",
    "SPA",
    "SPSA",
    "WD",
    "Auto",
    "BiasWarning",
    "Chain",
    "Check",
    "Clock",
    "Comparison",
    "Deadline",
    "Estimate",
    "Events",
    "Fit",
    "History",
    "Keyed",
    "Model",
    "NonFiniteError",
    "NotApplicableError",
    "OverIPA",
    "Rate",
    "Simulator",
    "Solution",
    "Status",
    "Study",
    "backend",
    "check",
    "compare",
    "cvar",
    "dist",
    "estimate",
    "estimate_from_data",
    "expectation",
    "fit",
    "history",
    "minimize",
    "minimize_sample_average",
    "models",
    "quantile",
    "steady_state",
    "study",
    "surrogate",
    "sweep",
    "tail_probability",
    "tune",
    "uniforms",
]
