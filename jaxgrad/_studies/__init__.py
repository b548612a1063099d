"""The verbs that set methods side by side.

They stand on `_estimation`.
"""
