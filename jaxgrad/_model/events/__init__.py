"""The simulator of event models, as generalised semi-Markov processes.

It imports from `_model`.
"""
