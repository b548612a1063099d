"""Abstract interpretation: how each entry of each array depends on the continuous inputs.

`domain` has the abstract values, `transfer` what each operation does to them, `constants` the
constant propagation that goes along, and `interpreter` the walk through a program and its loops.
It imports from `_ir`.
"""
