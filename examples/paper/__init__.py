"""The tables and figures of Huang (2017), recomputed: `python -m examples.paper --help`."""
