"""The float32 tensor path as one Triton kernel, since on a GPU each operation costs a launch.

`printer` turns a trace of that path into scalar statements, `program` makes a kernel of them, and
`launch` checks it on each device before it is trusted.
"""

from .launch import may_run, run

__all__ = ["may_run", "run"]
