"""The verbs for long runs: a chain's steady state, and logged data.

They import from `_diagnostics`.
"""
