"""Dead code elimination: what no result depends on is removed."""

from jaxgrad._native.ir import Branch, Buffer, CodeBlock, Exit, Procedure, Scalar, Statement, While

Nodes = set[Scalar | Buffer]


def eliminate(procedure: Procedure) -> Nodes:
    """Remove the dead statements, and return the values and buffers that are left."""
    waiting: list[Scalar | Buffer] = list(procedure.results)
    live = set(waiting)
    while waiting:
        for node in waiting.pop().args:
            if node not in live:
                live.add(node)
                waiting.append(node)
    _sweep(procedure.prologue, live)
    _sweep(procedure.packet, live)
    return live


def _sweep(block: CodeBlock, live: Nodes) -> bool:
    """Keep the live statements of a block, and say whether any of them does something."""
    block.statements = [s for s in block.statements if _is_kept(s, live)]
    return any(type(statement) is not Exit for statement in block.statements)


def _is_kept(statement: Statement, live: Nodes) -> bool:
    if isinstance(statement, Scalar):
        return statement in live
    if isinstance(statement, While):
        statement.phis = [x for x in statement.phis if x in live]
        statement.results = [x for x in statement.results if x in live]
        return _sweep(statement.body, live) or bool(statement.results)
    if isinstance(statement, Branch):
        statement.results = [x for x in statement.results if x in live]
        are_used = [_sweep(arm, live) for arm in statement.arms]
        return any(are_used) or bool(statement.results)
    return isinstance(statement, Exit) or statement.target in live
