"""Speed, memory and accuracy beside other codes: `python -m benchmarks --help`."""
