"""The estimators, one to a file. What they have in common is in `shared`.

They stand on `_analysis`. Users reach them through `jaxgrad` itself.
"""
