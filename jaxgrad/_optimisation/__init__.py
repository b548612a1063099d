"""Stochastic approximation: the compiled descent, its driver, and the tests of where it ended.

It imports from `_diagnostics`, and from `budget` only in `minimize`.
"""
