"""The form for code that was written without jaxgrad in mind.

It stands on `_analysis`, which rewrites that code's draws.
"""
