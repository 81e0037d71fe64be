"""Benchmarks. Each module prints Markdown tables: run it as `python -m benchmarks.NAME`."""
