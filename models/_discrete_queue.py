"""The four queues with discrete service times of L'Ecuyer (1989)."""

from typing import Literal

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammainc
from scipy.special import factorial

from jaxgrad import Chain, dist
from jaxgrad.models._queue import gg1, mean_wait
from jaxgrad.models._shared import POSITIVE, Array, choose

_SERVICE = {
    "probabilities": lambda theta: dist.Discrete([0.5, 1.5], [1 - theta, theta]),
    "values": lambda theta: dist.Discrete([theta, 2 * theta], [0.5, 0.5]),
    "mixture": lambda theta: dist.Discrete(
        [0.5, 1.5, theta, 2 * theta], [(1 - theta) / 2, theta / 2, 0.25, 0.25]
    ),
    "scaled": lambda theta: dist.Discrete([0.0, 2 * theta], [1 - theta, theta]),
}
_LONGEST_EXACT = 30  # The sum below has a term for each way to share out the services.


def discrete_queue(
    service: Literal["probabilities", "values", "mixture", "scaled"] = "mixture",
    *,
    horizon: int = 10,
) -> Chain:
    """Mean time in system with Poisson arrivals of rate 1, and a few possible service times.

    Args:
        service: "probabilities" is 1.5 with probability theta, else 0.5. "values" is theta or
            2 theta, equally likely. "mixture" is one of those two, equally likely. "scaled" is
            2 theta with probability theta, else 0.
    """
    law = choose("service", service, _SERVICE)

    def exact(theta: Array) -> Array:
        atoms = law(theta)
        return atoms.mean + mean_wait(lambda k: _walk_above_zero(atoms, len(k)), horizon)

    return gg1(lambda theta: dist.Exponential(rate=1.0), law, horizon=horizon).replace(
        exact=exact if horizon <= _LONGEST_EXACT else None,
        bounds=POSITIVE if service == "values" else (0.0, 1.0),
        theta=0.5,
    )


def _walk_above_zero(atoms: dist.Discrete, longest: int) -> Array:
    """Compute E[(k services - k gaps)+] for k up to `longest`, over how often each atom occurs."""
    counts = np.indices((longest + 1,) * len(atoms.values)).reshape(len(atoms.values), -1).T
    counts = counts[(counts.sum(1) >= 1) & (counts.sum(1) <= longest)]
    k = counts.sum(1)
    chance = factorial(k) / factorial(counts).prod(1) * (atoms.probs**counts).prod(1)
    work = jnp.maximum(counts @ atoms.values, 1e-12)
    above = work * gammainc(k, work) - k * gammainc(k + 1, work)
    return jnp.zeros(longest).at[k - 1].add(chance * above)
