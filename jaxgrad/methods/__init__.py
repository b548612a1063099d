"""The estimators, one to a file. Their mechanisms are in the folders here.

Users reach them through `jaxgrad` itself.
"""
