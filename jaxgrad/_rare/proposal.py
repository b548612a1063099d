"""The law from which importance sampling draws the normals, and how it is fitted.

It is a mixture of normals with independent coordinates, one for each way in which the event comes
about. Fitting it to weighted points of the event is the cross-entropy method (Rubinstein and
Kroese, 2004). A last, wide component stays at the origin, to meet any region that the others lack
and to bound the weights (Hesterberg, 1995, "Weighted average importance sampling").
"""

from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from jaxgrad._common.trees import real_dtype

_SIZES = 4, 16, 50  # A proposal is padded to one of these sizes, so that few programs are compiled.
_WIDE_SHARE, _LEAST_SHARE = 0.05, 0.015
# With a scale below 0.71, the weights of a region with no end have no variance.
_LEAST_SCALE, _MOST_SCALE = 0.75, 2.5
_GAIN = 0.1  # A new component must lower the logarithm of the weights' mean square by so much.
_PATIENCE = 2  # So many new components in a row may fail to.
_ROUNDS = 5  # The EM algorithm takes so many rounds.
_CERTAIN = 3.2  # An estimate within so many standard errors of the centre is shrunk towards it.
_MANY = 8  # From so many coordinates, the estimates of each borrow from the others.


class Proposal(NamedTuple):
    """A mixture of normals. Each field has a row for each component."""

    shares: np.ndarray
    means: np.ndarray
    scales: np.ndarray

    @classmethod
    def nominal(cls, dimension: int) -> "Proposal":
        return cls(np.ones(1), np.zeros((1, dimension)), np.ones((1, dimension)))

    def draw(self, generator: np.random.Generator, count: int) -> np.ndarray:
        which = generator.choice(len(self.shares), count, p=self.shares / self.shares.sum())
        noise = generator.standard_normal((count, self.means.shape[1]), np.float32)
        return self.means[which] + self.scales[which] * noise

    def log_densities(self, points: np.ndarray) -> np.ndarray:
        """Give each component's term in the density over the nominal one, at each row of points."""
        precisions = self.scales**-2
        by_axis = np.log(self.scales) + self.means**2 * precisions / 2
        constants = np.log(self.shares) - by_axis.sum(1)
        return (
            (self.means * precisions) @ points.T
            - (precisions - 1) / 2 @ (points**2).T
            + constants[:, None]
        )

    def log_weights(self, points: np.ndarray) -> np.ndarray:
        """Give the logarithm of the likelihood ratio at each row of points."""
        terms = self.log_densities(points)
        most = terms.max(0)
        return -most - np.log(np.exp(terms - most).sum(0))

    def defended(self) -> "Proposal":
        """Add the wide component, whose draws lie about as far out as the others' means."""
        shares = np.maximum(self.shares / self.shares.sum(), _LEAST_SHARE)
        size = self.means.shape[1]
        scale = np.sqrt(1 + (self.means**2).sum(1).max() / size)
        return Proposal(
            np.append((1 - _WIDE_SHARE) * shares / shares.sum(), _WIDE_SHARE),
            np.vstack([self.means, np.zeros(size)]),
            np.vstack([self.scales, np.full(size, scale)]),
        )

    def with_overall(self, points: np.ndarray, weights: np.ndarray) -> "Proposal":
        """Give half of the mass to one component for all the points.

        Many coins can fail in more ways than there are components, and one law serves them all.
        """
        whole = _improved(Proposal.nominal(points.shape[1]), points, weights / weights.sum(), 1.0)
        return Proposal(*(np.concatenate(both) for both in zip(self, whole, strict=True)))

    def padded(self) -> "Proposal":
        """Give the same law in a standard size and in JAX's precision."""
        rows = np.minimum(
            np.arange(min(n for n in _SIZES if n >= len(self.shares))), len(self.shares) - 1
        )
        shares = (self.shares / np.bincount(rows))[rows]
        return Proposal(
            *(x.astype(real_dtype()) for x in (shares, self.means[rows], self.scales[rows]))
        )


def fitted(
    points: np.ndarray, weights: np.ndarray, start: Proposal | None, repeats: float = 1.0
) -> Proposal:
    """Fit a mixture to weighted points, adding components for as long as the variance falls.

    Args:
        start: An earlier fit, whose components are all kept.
        repeats: So many points are worth one independent point.
    """
    points, weights = points.astype(np.float64), weights / weights.sum()

    def cost(proposal: Proposal) -> float:
        return float(logsumexp(proposal.defended().log_weights(points), b=weights))

    best = trial = _improved(start or Proposal.nominal(points.shape[1]), points, weights, repeats)
    least, failures = cost(best), 0
    while failures < _PATIENCE and len(trial.shares) < _SIZES[-1] - 2:
        mean = _seed_of_a_component(trial, points, weights)
        added = (
            np.append(trial.shares, trial.shares.mean() / 2),
            np.vstack([trial.means, mean]),
            np.vstack([trial.scales, np.ones_like(mean)]),
        )
        trial = _improved(Proposal(*added), points, weights, repeats)
        if (own := cost(trial)) < least - _GAIN:
            best, least, failures = trial, own, 0
        else:
            failures += 1
    return best


def _seed_of_a_component(proposal: Proposal, points: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Start a new component at the point that adds most to the variance.

    In many dimensions, it takes only those coordinates that noise about the nearest mean does not
    explain.
    """
    worst = points[np.argmax(np.log(weights + 1e-300) + proposal.defended().log_weights(points))]
    if len(worst) < _MANY:
        return worst
    nearest = proposal.means[np.argmax(proposal.log_densities(worst[None]))]
    return np.where(np.abs(worst - nearest) > np.sqrt(2 * np.log(len(worst))) + 0.3, worst, nearest)


def _improved(
    proposal: Proposal, points: np.ndarray, weights: np.ndarray, repeats: float
) -> Proposal:
    """Run the EM algorithm. A component with hardly any points of its own stays as it is."""
    squares = points**2
    for _ in range(_ROUNDS if len(proposal.shares) > 1 else 1):
        terms = np.exp((terms := proposal.log_densities(points)) - terms.max(0))
        parts = weights * terms / terms.sum(0) + 1e-150
        shares = parts.sum(1)
        parts /= shares[:, None]
        counts = 1 / (parts**2).sum(1, keepdims=True) / repeats
        means = parts @ points
        variances = np.maximum(parts @ squares - means**2, 1e-2)
        logs = _shrunk(np.log(variances) / 2 + 0.5 / counts, 1 / np.sqrt(2 * counts))
        scales = np.where(counts > 10, np.clip(np.exp(logs), _LEAST_SCALE, _MOST_SCALE), 1.0)
        means = np.where(counts > 3, _shrunk(means, 1 / np.sqrt(counts)), proposal.means)
        proposal = Proposal(shares, means, scales)
    return proposal


def _shrunk(estimates: np.ndarray, stderr: np.ndarray) -> np.ndarray:
    """Pull each row's estimates towards their median, as James and Stein do, but for the outliers.

    In many dimensions, the noise of the coordinates that do not matter would ruin the weights.
    """
    if estimates.shape[1] < _MANY:
        return estimates
    centre = np.median(estimates, axis=1, keepdims=True)
    is_usual = np.abs(gaps := estimates - centre) < _CERTAIN * stderr
    count = np.maximum(is_usual.sum(1, keepdims=True), 1)
    spread = (is_usual * gaps**2).sum(1, keepdims=True) / count
    kept = np.maximum(1 - 1.3 * stderr**2 / (spread + 1e-30), 0)
    return centre + gaps * np.where(is_usual, kept, 1)
