"""One network with five count heads, on real data: `python -m benchmarks.networks`."""
