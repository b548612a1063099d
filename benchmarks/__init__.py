"""Speed, memory and statistical measurements, run by `python -m benchmarks`."""
