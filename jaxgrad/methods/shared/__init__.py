"""What the estimators have in common: their interface, and the mechanisms that several use.

It imports none of them.
"""
