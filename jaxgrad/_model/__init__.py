"""The one recursion that every form becomes, with its shapes worked out.

It imports from `dist` and `engine`.
"""
