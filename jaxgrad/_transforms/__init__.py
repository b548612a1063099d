"""Transformations from a jaxpr to a jaxpr: batching, and a function's draws made its inputs.

They import from `_ir` and `_analysis`.
"""
