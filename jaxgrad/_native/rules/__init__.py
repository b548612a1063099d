"""One rule for each primitive, in a file for each family. `RULES` is the whole table.

XLA is the oracle: a rule must give what XLA gives, on NaN, infinities, zeros and indices out of
range too. To cover another primitive, add a row to its family, and a case to `tests/native`.
"""

from jaxgrad._native.operation import Rule
from jaxgrad._native.rules import (
    control,
    elementwise,
    indexing,
    linear_algebra,
    random_bits,
    reductions,
    shapes,
    sorting,
)

_FAMILIES = elementwise, shapes, indexing, reductions, sorting, linear_algebra, random_bits, control
RULES: dict[str, Rule] = {name: rule for f in _FAMILIES for name, rule in f.RULES.items()}
