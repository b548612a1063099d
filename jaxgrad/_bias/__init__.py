"""The bias check: a search for jumps that a method leaves out, and a measure of the harm.

It stands on `_running`.
"""
