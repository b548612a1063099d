"""`fit`: parameters from data, by the method of simulated moments.

It imports from `_estimation` and below.
"""
