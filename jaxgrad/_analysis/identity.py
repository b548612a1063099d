"""What tells one model from another."""

import hashlib
import re

import numpy as np

from jaxgrad._common import checks
from jaxgrad._common.trees import is_traced
from jaxgrad._model.cache import remembered
from jaxgrad._model.problem import Problem


@remembered
def fingerprint(problem: Problem) -> str:
    """Equal for the same model in any process that has the same JAX."""
    recursion = problem.recursion
    listing = re.sub(r"0x[0-9a-f]{6,}", "", str(problem.trace))  # free of memory addresses
    sizes = recursion.horizon, recursion.warmup, recursion.reduce
    digest = hashlib.sha256(f"{listing}{sizes}".encode())
    for constant in problem.trace.consts:
        if checks.is_numeric(constant) and not is_traced(constant):
            digest.update(np.asarray(constant).tobytes())
    return digest.hexdigest()
