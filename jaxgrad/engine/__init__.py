"""Random streams, chunks, moments and devices. Private, and knows no estimator by name.

Throughout, a chunk's replications lie along the last axis, where the vector unit wants them. A
place on that axis is a lane.
"""
