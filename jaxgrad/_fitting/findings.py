"""What a fit must tell its user: impossible data, and parameters that are not determined."""

import numpy as np
from scipy import linalg

from jaxgrad._fitting.scoring import Linearisation
from jaxgrad._fitting.search import Iteration
from jaxgrad._fitting.statistics import Observed

_CANNOT = "The model cannot produce these data"
_BROKEN = 0.05  # An exact relation is broken if it is off by this share of its members' errors.


def require_possible_values(data: np.ndarray, outputs: np.ndarray, names: list[str]) -> None:
    """Refuse fractions for an output that is a count, and negatives for one that stops at 0.

    Args:
        data, outputs: A row for each observation, and for each of many runs at the estimate.
    """
    for name, seen, made in zip(names, data.T, outputs.T, strict=True):
        seen, (least, low) = seen[~np.isnan(seen)], np.quantile(made, [0, 0.01])
        if np.ptp(made) and not (made % 1).any() and len(odd := seen[seen % 1 != 0]):
            raise ValueError(
                f"{_CANNOT}: {name} is always a whole number, but the data have {odd[0]:g}. Check "
                "their units, or add measurement noise to the model."
            )
        if least >= 0 and len(odd := seen[(seen < 0) & (least - seen > low - least)]):
            raise ValueError(
                f"{_CANNOT}: {name} is never negative, but the data have {odd[0]:g}. If that marks "
                "a missing value, use NaN."
            )


def require_possible_statistics(last: Iteration, observed: Observed, names: list[str]) -> None:
    """Refuse data that differ in a statistic, or a sum of them, that the model never varies."""
    model = last.moments.mean[observed.places]
    residual, names = observed.mean - model, [names[place] for place in observed.places]
    is_constant = ~np.vstack(last.whitening).any(0)
    for at in np.flatnonzero(is_constant & (np.abs(residual) > 1e-5 * np.abs(model))):
        raise ValueError(
            f"{_CANNOT}: {names[at]} was {model[at]:g} in all of {last.moments.runs:,} runs at "
            f"the best theta found, but the data have {observed.mean[at]:g}. Check the data, the "
            "model's starting state and theta0, or mark that value as missing."
        )
    null = last.whitening.null
    breach, allowed = null @ residual, _BROKEN * max(1, np.abs(null * residual).sum() / 100)
    if np.linalg.norm(breach) > allowed:
        sizes = np.abs(breach @ null) * np.sqrt(np.diag(last.moments.covariance))[observed.places]
        members = [
            name for name, size in zip(names, sizes, strict=True) if size > 0.1 * sizes.max()
        ]
        raise ValueError(
            f"{_CANNOT}: it keeps a fixed relation among {', '.join(members[:6])}, such as a "
            "total, which the data break. Check them, or leave one out with statistics=."
        )


def what_is_undetermined(found: Linearisation, theta: np.ndarray, names: list[str]) -> str:
    """Name the parameters that are not determined, and the combinations of them that are."""
    places = np.flatnonzero(found.is_undetermined)
    own, lost = [names[place] for place in places], found.unidentified[places]
    sizes = np.where(theta[places] == 0, 1, theta[places])
    kept = linalg.null_space((lost / sizes[:, None]).T, rcond=1e-2).T
    remedy = "Their standard errors are infinite. Fix some of them, or match other statistics."
    if not len(kept):
        return f"The data do not determine {', '.join(own)}. {remedy}"
    pivots = np.sort(linalg.qr(kept, pivoting=True)[2][: len(kept)])
    combinations = [_in_words(row, sizes, own) for row in np.linalg.solve(kept[:, pivots], kept)]
    return (
        f"The data cannot tell {', '.join(own)} apart. Near the estimate, they determine only "
        f"{' and '.join(combinations)}. {remedy}"
    )


def _in_words(powers: np.ndarray, theta: np.ndarray, names: list[str]) -> str:
    """Write a combination as a product of powers if those are round, and else as a sum."""
    used = np.flatnonzero(np.abs(powers) > 0.03 * np.abs(powers).max())
    powers, weights = (x[used] / x[used[0]] for x in (powers, powers / theta))
    if np.abs(2 * powers - np.round(2 * powers)).max() < 0.1 and np.round(2 * powers).all():
        factors = (
            f" {'*' if power > 0 else '/'} {names[at]}"
            + f" ** {abs(power):g}" * bool(abs(power) != 1)
            for at, power in zip(used, np.round(2 * powers) / 2, strict=True)
        )
        return "".join(factors)[3:]
    terms = (
        f" {'+' if weight > 0 else '-'} {abs(weight):.2g} {names[at]}".replace(" 1 ", " ", 1)
        for at, weight in zip(used, weights, strict=True)
    )
    return "".join(terms)[3:]
