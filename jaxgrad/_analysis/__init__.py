"""Questions about a model that need no run: what depends on what, and where a path may jump.

It imports from `_ir` and `_model`.
"""
