"""The optimisers: their goal, their compiled loop, and their verbs.

They stand on `_estimation`.
"""
