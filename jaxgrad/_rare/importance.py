"""Importance sampling as a change of the model.

The *tilted* problem draws its normals from a proposal, runs the model on them, and weighs a payout
of the output by the likelihood ratio. That is an ordinary problem of one step, so its gradient is
that of the ordinary estimators, and is unbiased whatever the proposal is. The proposal and the
payout's numbers are its state, so that new ones compile nothing.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import log_ndtr, ndtr, ndtri

from jaxgrad._analysis.dependence import dependence, reweighted_discrete
from jaxgrad._analysis.sites import Verdict, classify_sites
from jaxgrad._common.errors import NonFiniteError, NotApplicableError
from jaxgrad._common.tangents import unanalysed
from jaxgrad._common.trees import Array, Packed, PyTree, real_dtype
from jaxgrad._model.cache import remembered
from jaxgrad._model.inputs import Inputs
from jaxgrad._model.problem import Finding, Problem, Recursion
from jaxgrad._rare.normal_space import coin_places, run_at
from jaxgrad._rare.proposal import Proposal
from jaxgrad._running.machine import Job, Machine
from jaxgrad._running.task import Task
from jaxgrad.dist import Categorical, Normal
from jaxgrad.engine.chunks import Tally
from jaxgrad.engine.sampling import Independent
from jaxgrad.engine.streams import Streams
from jaxgrad.methods.auto import sound_scores
from jaxgrad.methods.dpa import DPA
from jaxgrad.methods.fdc import FDC
from jaxgrad.methods.ipa import IPA
from jaxgrad.methods.shared import scores, unseen
from jaxgrad.methods.shared.base import sample

TailPayout = Callable[[Any, Array], Array]
"""From some numbers of its own and the model's output, to a vector that is 0 outside the tail."""

_PLANNED = 2**14  # Every run has chunks that suit so many replications, so it compiles once.
_STEP = 0.003  # A tail's probability is steep, so a difference takes this share of theta.
_NEGLIGIBLE = 1e-3  # An output may be NaN where its weight is below this share of the usual one.


class Tilt(NamedTuple):
    """The state of a tilted problem."""

    proposal: Proposal
    log_unit: Array  # The weights are in this unit, since the squares of tiny ones would be lost.
    numbers: Any  # These are for the payout.


class Scoring(NamedTuple):
    """The problem to tilt, and the inputs that keep their values and have scores.

    Attributes:
        is_still: Whether that holds the whole output still, so that nothing else has a term.
    """

    problem: Problem
    scored: tuple[str, ...]
    is_still: bool


@remembered
def scoring_of(problem: Problem) -> Scoring:
    """Score every input if theta acts through the laws alone, and else only the discrete ones."""
    laws = problem.variant("scored")
    if not laws.recursion.bare and (method := sound_scores(laws)):
        held = method._held(laws)
        if not dependence(laws, held).cost:
            return Scoring(laws, scores.scored_inputs(laws, held), True)
    return Scoring(problem, reweighted_discrete(problem), False)


def require_no_hidden_mass(problem: Problem, scored: tuple[str, ...], theta: Array) -> None:
    """Refuse a probability of exactly 0 or 1 that moves, for no score can see that."""
    for message, applies in unseen.hidden_mass_objections(problem, scored, theta, None).items():
        if applies:
            raise NotApplicableError(f"{message.partition(' Use ')[0]} Move theta off that edge.")


def _laws(theta: PyTree, tilt: Tilt) -> dict[str, Any]:
    shares, means, scales = tilt.proposal
    return {
        "component": Categorical(shares),
        "normals": lambda x: Normal(means[x["component"]], scales[x["component"]]),
    }


def _step(scoring: Scoring, payout: TailPayout, theta: PyTree, tilt: Tilt, x: Inputs) -> Packed:
    output, score, chances = run_at(scoring.problem, scoring.scored, theta, x["normals"])
    weigh = unanalysed(functools.partial(_weight, coin_places(scoring.problem)))
    weight = weigh(tilt, x["normals"], chances)
    paid = payout(tilt.numbers, output) * weight
    return tilt, paid + _scored(paid, score, output, weight)


def _weight(is_coin: np.ndarray, tilt: Tilt, z: Array, chances: Array) -> Array:
    """Give the likelihood ratio, in the tilt's unit.

    A coin is weighed by its outcome and not by its normal, which would only add noise.
    """
    (shares, means, scales), z, chances = lax.stop_gradient((tilt.proposal, z, chances))
    terms = (z**2 - ((z - means) / scales) ** 2) / 2 - jnp.log(scales)
    if is_coin.any():
        side, cut = jnp.where(ndtr(-z) < chances, 1, -1), -ndtri(chances)
        by_outcome = log_ndtr(side * (means - cut) / scales) - log_ndtr(-side * cut)
        terms = jnp.where(is_coin, by_outcome, terms)
    log_ratio = jax.nn.logsumexp(jnp.log(shares) + terms.sum(1))
    return jnp.exp(jnp.minimum(-log_ratio - tilt.log_unit, 60))


@jax.custom_jvp
def _scored(paid: Array, score: Array, output: Array, weight: Array) -> Array:
    """Give 0 with the derivative of `paid * score`, or NaN if the output is NaN and counts."""
    return jnp.where(jnp.isnan(output) & (weight > _NEGLIGIBLE), jnp.nan, jnp.zeros_like(paid))


_scored.defjvp(lambda own, dots: (_scored(*own), jnp.where(own[0] == 0, 0, own[0] * dots[1])))


def _tilted(scoring: Scoring, payout: TailPayout, tilt: Tilt) -> Problem:
    """Make the tilted problem for tilts of these shapes, with a stand-in for its state."""
    problem = scoring.problem

    def build() -> Problem:
        stand_in = jax.tree.map(lambda x: np.full_like(x, 1 / len(tilt.proposal.shares)), tilt)
        step = functools.partial(_step, scoring, payout)
        finding: Finding = "never" if scoring.is_still else "always"
        kept = {
            "bounds": problem.recursion.bounds,
            "static_leaves": problem.recursion.static_leaves,
        }
        return Recursion(_laws, lambda _: stand_in, step, finding=finding, **kept).at(
            problem.parameters
        )

    return problem.cache.get((_tilted, payout, len(tilt.proposal.shares)), build)


def _sample(problem: Problem, arguments: Packed, streams: Streams) -> tuple[Array, ...]:
    *own, tilt = arguments
    return sample(problem.derive(init=lambda _: tilt), 1, tuple(own), streams)


class TiltedTask(Task):
    """The estimation of a payout's mean and gradient under a proposal.

    Attributes:
        unit: The tallies are in this unit.
    """

    def __init__(
        self,
        scoring: Scoring,
        theta: Array,
        scheme: Independent,
        machine: Machine,
        proposal: Proposal,
        unit: float,
        payout: TailPayout,
        numbers: PyTree,
    ) -> None:
        self._scoring, self._regions, self.unit = scoring, len(proposal.shares) - 1, unit
        self._tilt = Tilt(proposal.padded(), np.asarray(np.log(unit), real_dtype()), numbers)
        require_no_hidden_mass(scoring.problem, scoring.scored, theta)
        problem = _tilted(scoring, payout, self._tilt)
        super().__init__(
            problem, theta, scheme, IPA() if scoring.is_still else DPA(), 1, 1, machine
        )
        if not scoring.is_still and classify_sites(problem).having(Verdict.HIDDEN):
            self._prepare(FDC(_STEP * self.setting.scale_of(theta)), 1)

    @property
    def label(self) -> str:
        source = f"Importance sampling from {self._regions} region{'s' * (self._regions > 1)}"
        source = source if self._regions else "Plain sampling"
        if self.profile.takes_steps:
            return f"{source}, with differences, as a decision of the model cannot be followed"
        terms = "jump terms" if self.method._side_paths(self.problem) else "the pathwise derivative"
        used = {"likelihood ratios": self._scoring.scored, terms: not self._scoring.is_still}
        parts = [name for name, is_used in used.items() if is_used]
        return f"{source}, with {' and '.join(parts)}"

    def tally(self, start: int, stop: int, planned: int | None = None) -> Tally:
        copies = self.profile.copies
        job, arguments = Job(self.problem, _sample, copies=copies), (*self.arguments, self._tilt)
        tally = self.machine.run(
            job, arguments, self.scheme, start, stop, _PLANNED // self.scheme.copies
        )
        self.interrupted = int(tally.count) < stop - start
        if tally.failures:
            raise NonFiniteError(
                f"{int(tally.failures):,} replications in the tail have an output or a derivative "
                "that is NaN. Make the model valid for extreme draws, as with jnp.maximum inside a "
                "root or a logarithm.",
                int(tally.failures),
            )
        return tally
