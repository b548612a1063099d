"""What a model's operations prove, with no run. Jaxprs are read here and nowhere else.

It stands on `_model`.
"""
