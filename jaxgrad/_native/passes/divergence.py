"""Divergence analysis: finds what may differ between the lanes of a packet.

Everything else is uniform, and stays scalar. That matters most for a loop's counter: with it, an
index is one address and not a gather, and the loop's test needs no mask.
"""

import collections

from jaxgrad._native.ir import Buffer, Scalar
from jaxgrad._native.passes.dead_code import Nodes


def mark_varying(nodes: Nodes) -> None:
    """Spread `is_varying` from the operands that have lanes to all that depends on them."""
    users: dict[Scalar | Buffer, list[Scalar | Buffer]] = collections.defaultdict(list)
    for node in nodes:
        if not (isinstance(node, Scalar) and node.op == "most"):
            # All lanes share this operation's result.
            for source in node.args:
                users[source].append(node)
    waiting = [node for node in nodes if node.is_varying]
    while waiting:
        for user in users[waiting.pop()]:
            if not user.is_varying:
                user.is_varying = True
                waiting.append(user)
