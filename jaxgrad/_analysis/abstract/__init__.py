"""Abstract interpretation: how each entry of each array depends on the continuous inputs.

`domain` has the abstract values, `combining` the rules for several operands, and `transfer` what
each primitive does. `constants` propagates constants along the way, and `interpreter` walks through
a program and its loops. The folder imports from `_ir`.
"""
