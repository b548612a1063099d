"""Rare events: importance sampling for a model's output, and splitting for the peak of a path.

It imports from `_diagnostics` and below.
"""
