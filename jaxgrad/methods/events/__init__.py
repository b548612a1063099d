"""What `Auto`, `LR` and `IPA` become on an event model.

They stand on `methods.shared`.
"""
