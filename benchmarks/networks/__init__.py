"""One network with many count heads, on real data: `python -m benchmarks.networks`."""
