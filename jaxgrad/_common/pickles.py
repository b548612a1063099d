"""Lets pickles name a class by any module in which a release has kept it."""

import sys

_MOVED = {
    "_check": "_bias.check",
    "_compare": "_studies.compare",
    "_descent": "_optimisation.descent",
    "_errors": "_common.errors",
    "_goal": "_optimisation.goal",
    "_minimize": "_optimisation.minimize",
    "_result": "_running.result",
    "_study": "_studies.study",
}


def answer_to_former_names() -> None:
    """Call once the whole package is imported."""
    sys.modules["jaxgrad._forms"] = sys.modules["jaxgrad"]  # its classes are all public
    for former, present in _MOVED.items():
        sys.modules[f"jaxgrad.{former}"] = sys.modules[f"jaxgrad.{present}"]
