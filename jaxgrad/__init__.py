"""Gradients of the expected output of a stochastic simulation, with error bars."""

from jaxgrad import dist
from jaxgrad._check import Check, check
from jaxgrad._errors import BiasWarning, NonFiniteError, NotApplicableError, Status
from jaxgrad._estimate import estimate
from jaxgrad._expectation import expectation, surrogate
from jaxgrad._forms import Chain, Model, Simulator
from jaxgrad._result import Estimate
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
