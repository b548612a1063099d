"""What a user writes, the one recursion that it becomes, and a batch of replications of that.

It stands on `dist` and `engine`.
"""
