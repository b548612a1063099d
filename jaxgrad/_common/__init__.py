"""Plumbing that every folder uses: pytrees, errors, checks of arguments, derivative rules, tables.

It imports from no other.
"""
