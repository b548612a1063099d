"""The verbs that set methods side by side.

They import from `_diagnostics`.
"""
