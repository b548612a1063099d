"""The passes over the IR, each in a file of its own. They run in the order of `optimise`."""

from jaxgrad._native.ir import Procedure
from jaxgrad._native.passes import buffers, dead_code, divergence


def optimise(procedure: Procedure) -> int:
    """Prepare a procedure for code generation, and return the bytes of scratch space for a lane."""
    divergence.mark_varying(dead_code.eliminate(procedure))
    return buffers.assign_places(procedure)
