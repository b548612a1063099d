"""The linear algebra of Fisher scoring: weights, steps, standard errors and what is identified.

Let r be the observed means less the model's, V their covariance, and J the model's Jacobian. The
estimate solves `J' V^-1 r = 0` (McFadden, 1989, with the weights of quasi-likelihood). Here r and J
are *whitened* by a root of V's inverse, which makes that a problem of least squares.

J is itself estimated, in independent groups of replications. Its noise adds to `J' J`, which would
make the error bars too narrow. So the groups measure that noise, and it is taken off.
"""

import dataclasses
import functools
from typing import NamedTuple

import numpy as np

_NULL = 1e-6  # An eigenvalue of a correlation matrix counts as 0 below this, as rounding blurs it.
_INVOLVED = 0.05  # A parameter has a part in a direction from this size of its component.


class Whitening(NamedTuple):
    """Rows that turn the statistics into independent ones of variance 1, and those that are left.

    Attributes:
        null: The combinations that never vary, in units of their members' standard deviations.
    """

    rows: np.ndarray
    null: np.ndarray

    @classmethod
    def of(cls, covariance: np.ndarray) -> "Whitening":
        """Whiten the statistics that have some variance."""
        varies = np.diag(covariance) > 0
        units = (np.eye(len(varies)) / np.sqrt(np.where(varies, np.diag(covariance), 1)))[varies]
        values, vectors = np.linalg.eigh(units @ covariance @ units.T)
        is_kept, rows = values > _NULL, vectors.T @ units
        return cls(rows[is_kept] / np.sqrt(values[is_kept, None]), rows[~is_kept])


@dataclasses.dataclass(frozen=True)
class Linearisation:
    """The whitened residual at some theta, and the groups' whitened Jacobians there.

    Attributes:
        groups: Its axes run over the groups, the statistics and the parameters.
        doubt: A direction is identified if its information is so many times its noise.
    """

    residual: np.ndarray
    groups: np.ndarray
    doubt: float = 2.0

    @functools.cached_property
    def jacobian(self) -> np.ndarray:
        return self.groups.mean(0)

    @functools.cached_property
    def noise(self) -> np.ndarray:
        """Give what the Jacobian's own error is expected to add to `J' J`."""
        errors = (self.groups - self.jacobian).reshape(-1, self.groups.shape[-1])
        return errors.T @ errors / (len(self.groups) * (len(self.groups) - 1))

    @functools.cached_property
    def _sizes(self) -> np.ndarray:
        """Give a unit of each parameter in which it moves the statistics by 1."""
        norms = np.linalg.norm(self.jacobian, axis=0)
        return 1 / np.where(norms > 0, norms, 1)

    @functools.cached_property
    def _spectrum(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Give the principal directions as columns, with the information and the noise of each."""
        scaled = self.jacobian * self._sizes
        values, vectors = np.linalg.eigh(scaled.T @ scaled)
        directions = self._sizes[:, None] * vectors
        return directions, values, (directions * (self.noise @ directions)).sum(0)

    @functools.cached_property
    def _is_identified(self) -> np.ndarray:
        _, information, noise = self._spectrum
        return information > self.doubt * noise + 10 * _NULL

    @property
    def identified(self) -> np.ndarray:
        """Give the directions of theta that the statistics determine, as columns."""
        return self._spectrum[0][:, self._is_identified]

    @property
    def unidentified(self) -> np.ndarray:
        """Give the other directions, as columns."""
        return self._spectrum[0][:, ~self._is_identified]

    @property
    def is_undetermined(self) -> np.ndarray:
        """Tell for each parameter whether it moves along a direction that is not identified."""
        return np.linalg.norm(self.unidentified / self._sizes[:, None], axis=1) > _INVOLVED

    def noise_share(self, scale: np.ndarray) -> float:
        """Give the largest share of noise in any direction's information.

        A direction does not count if it could not be determined to within thrice its scale even if
        all its noise were information.
        """
        directions, information, noise = self._spectrum
        reach = np.abs(directions / scale[:, None]).max(0)
        is_hopeless = ~self._is_identified & (reach**2 > 9 * (information + 4 * noise))
        counts = ~is_hopeless & (information > 10 * _NULL)
        return float((noise[counts] / information[counts]).max(initial=0))

    def covariance(self, groups: np.ndarray | None = None) -> np.ndarray:
        """Give the sandwich covariance of the estimate, within the identified directions."""
        basis = self.identified
        jacobian = (self.jacobian if groups is None else groups.mean(0)) @ basis
        seen = jacobian.T @ jacobian
        inverse = np.linalg.pinv(seen - basis.T @ self.noise @ basis, hermitian=True)
        return basis @ inverse @ seen @ inverse @ basis.T

    @property
    def error_of_stderr(self) -> float:
        """Give the largest relative error of a standard error, by the jackknife over the groups."""
        count, is_known = len(self.groups), ~self.is_undetermined
        each = [
            np.diag(self.covariance(np.delete(self.groups, g, 0)))[is_known] for g in range(count)
        ]
        return float((np.log(each).std(0) / 2 * (count - 1) ** 0.5).max(initial=0))

    def step(
        self, scale: np.ndarray, radius: float, below: np.ndarray, above: np.ndarray
    ) -> np.ndarray:
        """Give the step of scoring, damped as by Levenberg and Marquardt to stay in a trust region.

        Args:
            scale, radius: No parameter moves by more than their product.
            below, above: How far each parameter is from its bounds.
        """
        free = np.ones(len(scale), bool)
        while True:
            step = np.zeros(len(scale))
            if free.any():
                own = dataclasses.replace(self, groups=self.groups[..., free])
                step[free] = own._free_step(scale[free], radius)
            is_blocked = ((step < 0) & (below <= 0)) | ((step > 0) & (above <= 0))
            if not is_blocked.any():
                return np.clip(step, -below, above)
            free &= ~is_blocked

    def _free_step(self, scale: np.ndarray, radius: float) -> np.ndarray:
        # Of the steps that fit equally well, this takes the shortest in units of the scale.
        lost = np.linalg.qr(self.unidentified / scale[:, None], "complete")[0]
        basis = scale[:, None] * lost[:, self.unidentified.shape[1] :]
        left, values, right = np.linalg.svd(self.jacobian @ basis, full_matrices=False)
        pull, damping = values * (left.T @ self.residual), 0.0
        while True:
            step = basis @ right.T @ (pull / (values**2 + damping))
            if not np.abs(step / scale).max() > radius:
                return step
            damping = 1.5 * damping or 1e-2 * values.min() ** 2

    def step_noise(self) -> float:
        """Give the squared length, in standard errors, of a step due to the Jacobian's error."""
        scores = self.residual @ (self.groups - self.jacobian)
        spread = scores.T @ scores / (len(scores) * (len(scores) - 1))
        return float((self.covariance() * spread).sum())
