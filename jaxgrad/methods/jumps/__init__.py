"""The mechanism behind `DPA`, `SPA`, `APA`, `WD` and `RPA`: a term for each jump of a path.

`base` is the way in. It imports from `methods.shared`.
"""
