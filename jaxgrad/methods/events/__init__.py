"""What `DPA`, `LR` and `IPA` become on an event model.

They import from `methods.jumps`.
"""
