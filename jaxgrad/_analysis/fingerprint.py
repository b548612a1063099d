"""What tells one model from another."""

import hashlib
import re

import jax
import numpy as np

from jaxgrad._common.trees import is_traced
from jaxgrad._ir import walker
from jaxgrad._model.cache import remembered
from jaxgrad._model.problem import Problem


@remembered
def fingerprint(problem: Problem) -> str:
    """Equal for the same model in any process that has the same JAX."""
    recursion = problem.recursion
    listing = re.sub(r"0x[0-9a-f]{6,}", "", str(problem.trace))  # free of memory addresses
    listing = listing.replace("=tangent_only", "=motion")  # as in the estimates that users stored
    sizes = recursion.horizon, recursion.warmup, recursion.reduce
    digest = hashlib.sha256(f"{listing}{sizes}".encode())
    for constant in walker.constants(problem.trace):
        if is_traced(constant) or not hasattr(constant, "dtype"):
            continue  # a plain number is in the listing
        is_key = jax.dtypes.issubdtype(constant.dtype, jax.dtypes.prng_key)
        digest.update(np.asarray(jax.random.key_data(constant) if is_key else constant).tobytes())
    return digest.hexdigest()
