"""The verbs that estimate at one theta, or near it, one to a file.

They stand on `_bias`.
"""
