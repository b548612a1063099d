"""Shares a budget of replications among a pilot, descents, a search and comparisons.

It imports the parts of a descent from `_optimisation`.
"""
