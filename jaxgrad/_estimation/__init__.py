"""The verbs that estimate at one theta, or near it, one to a file.

They import from `_diagnostics`.
"""
