"""Gradients of the expected output of a stochastic simulation, with error bars."""

from jaxgrad import dist
from jaxgrad._check import Check, check
from jaxgrad._compare import Comparison, compare
from jaxgrad._errors import BiasWarning, NonFiniteError, NotApplicableError, Status
from jaxgrad._estimate import estimate
from jaxgrad._expectation import expectation, surrogate
from jaxgrad._forms import Chain, Model, Simulator
from jaxgrad._goal import Solution
from jaxgrad._minimize import minimize
from jaxgrad._observed import estimate_from_data
from jaxgrad._result import Estimate
from jaxgrad._risk import cvar, quantile
from jaxgrad._sample_average import minimize_sample_average
from jaxgrad._steady_state import steady_state
from jaxgrad._study import Study, study
from jaxgrad._sweep import sweep
from jaxgrad._uniforms import uniforms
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
    "Comparison",
    "Estimate",
    "Model",
    "NonFiniteError",
    "NotApplicableError",
    "OverIPA",
    "Simulator",
    "Solution",
    "Status",
    "Study",
    "check",
    "compare",
    "cvar",
    "dist",
    "estimate",
    "estimate_from_data",
    "expectation",
    "minimize",
    "minimize_sample_average",
    "models",
    "quantile",
    "steady_state",
    "study",
    "surrogate",
    "sweep",
    "uniforms",
]
