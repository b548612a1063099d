"""Plumbing that every floor uses: pytrees, errors, checks of arguments, derivative rules, tables.

The ground floor, which imports no other.
"""
