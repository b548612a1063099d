"""What tells one model from another, so that only parts of one experiment are merged."""

import contextlib
import functools
import hashlib
import re
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxgrad._common.trees import Array, is_traced
from jaxgrad._ir import walker
from jaxgrad._ir.location import is_library_function
from jaxgrad._model.cache import remembered
from jaxgrad._model.problem import Problem


@remembered
def fingerprint(problem: Problem) -> str:
    """Hash what a model computes. The hash is the same in any process that has the same JAX."""
    recursion = problem.recursion
    return _digest(problem.trace, f"{recursion.horizon, recursion.warmup, recursion.reduce}")


@remembered
def rules_fingerprint(problem: Problem) -> str:
    """Hash the derivative rules that the model's author wrote, which its trace does not show."""
    return "".join(_digest(trace, "")[:16] for trace in _traces_of_rules(problem.trace))


def _traces_of_rules(trace: walker.Jaxpr) -> Iterator[walker.Jaxpr]:
    for equation in walker.equations(trace):
        is_custom = equation.primitive.name in ("custom_jvp_call", "custom_vjp_call")
        if is_custom and not is_library_function(walker.bodies(equation)[0]):
            derivative = functools.partial(_derivative, equation)
            # A rule may refuse an operand that the estimate never asked it about.
            with contextlib.suppress(Exception):
                yield jax.make_jaxpr(derivative)(*(v.aval for v in equation.invars))


def _derivative(equation: walker.Equation, *operands: Array) -> Any:
    """Differentiate a call in the mode that its rule is for, but not in what it closes over."""
    first = equation.params.get("num_consts", 0)
    places = [i for i, x in enumerate(operands) if jnp.issubdtype(x.dtype, jnp.inexact)]
    reals = {i: operands[i] for i in places if i >= first}

    def call(moved: dict[int, Array]) -> list[Array]:
        results = walker.bind(equation, *(dict(enumerate(operands)) | moved).values())
        return [x for x in results if jnp.issubdtype(x.dtype, jnp.inexact)]

    if equation.primitive.name == "custom_jvp_call":
        return jax.jvp(call, (reals,), (reals,))
    results, pull_back = jax.vjp(call, reals)
    return pull_back(results)


def _digest(trace: walker.Jaxpr, more: str) -> str:
    # Memory addresses differ between processes.
    listing = re.sub(r"0x[0-9a-f]{6,}", "", str(trace))
    # The estimates that users have stored use the older name.
    listing = listing.replace("=tangent_only", "=motion")
    digest = hashlib.sha256(f"{listing}{more}".encode())
    for constant in walker.constants(trace):
        if is_traced(constant) or not hasattr(constant, "dtype"):
            continue  # A plain number is in the listing.
        is_key = jax.dtypes.issubdtype(constant.dtype, jax.dtypes.prng_key)
        digest.update(np.asarray(jax.random.key_data(constant) if is_key else constant).tobytes())
    return digest.hexdigest()
