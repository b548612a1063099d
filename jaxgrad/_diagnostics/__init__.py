"""Whether an estimate can be trusted: the check for bias, and the check of its intervals.

`pipeline` is the way in. It imports from `_running`.
"""
