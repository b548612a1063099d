"""What all the estimators have in common: their interface, and a batch of paths.

It imports none of them.
"""
