"""One estimation: prepare a method, send its replications to the engine, and build the result.

It imports from `methods`.
"""
