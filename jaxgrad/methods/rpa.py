"""Rare perturbation analysis."""

from jaxgrad.methods.wd import WD


class RPA(WD):
    """`WD` with the Hahn-Jordan decomposition: the mass gained against the mass lost.

    This is the limit of a difference under a maximal coupling, and has the least `c`. It does not
    exist when an atom moves. Most laws find their two parts by bisection, which is slower than
    `WD`.

    Args:
        slots: As for `DPA`.
    """

    _decomposition = "hahn-jordan"
