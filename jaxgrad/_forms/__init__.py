"""The five forms in which users write a model, one to a file. Each becomes a `Problem`.

They import from `_model` and `_transforms`.
"""
