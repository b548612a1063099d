"""The integral of a method's gradient along a line, sampled at one random point in each lane.

If the method is unbiased, its mean is the change in the expected output between the line's ends,
whatever kinks or curvature lie between them.
"""

from jaxgrad._common.tangents import dot
from jaxgrad._common.trees import Array, Packed
from jaxgrad._model.problem import Problem
from jaxgrad.engine.streams import Purpose, Streams


def integral_along(problem: Problem, arguments: Packed, streams: Streams) -> tuple[Array, Array]:
    """Sample the output and the gradient's integral, each with shape (outputs, lanes).

    Args:
        arguments: The method, the theta at which the line starts, the method's setting, and the
            move to the line's end. Both vectors have shape (parameters,).
    """
    method, start, setting, move = arguments
    somewhere = start[:, None] + move[:, None] * streams.fork(Purpose.NEARBY).block(0, 1)
    value, gradient = method._gradient(problem, somewhere, streams, setting)
    return value, dot(move, gradient)
