"""One network with eight count heads, on real data: `python -m benchmarks.networks`."""
