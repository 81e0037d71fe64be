"""Runs the manual's code. As a script, it renews the printed outputs and pictures of some pages.

A `text` block right after a `python` block holds what that code prints. A picture right after one
is the `figure` that it made.
"""

import io
import re
import sys
from contextlib import redirect_stdout
from pathlib import Path

STEP = re.compile(
    r"```python\n(?P<code>.*?)```"
    r"(?:\n\n```text\n(?P<output>.*?)```)?"
    r"(?:\n\n!\[[^]]*\]\((?P<picture>[^)]+)\))?",
    re.DOTALL,
)


def printed_by(code, namespace):
    with redirect_stdout(io.StringIO()) as output:
        exec(code, namespace)
    return "".join(f"{line.rstrip()}\n" for line in output.getvalue().splitlines())


def renew(page):
    namespace = {}

    def renewed(step):
        printed = printed_by(step["code"], namespace)
        if step["picture"] and "figure" in step["code"]:
            namespace["figure"].savefig(page.parent / step["picture"], dpi=90, bbox_inches="tight")
        if step["output"] is None:
            return step[0]
        start, end = (place - step.start() for place in step.span("output"))
        return step[0][:start] + printed + step[0][end:]

    page.write_text(STEP.sub(renewed, page.read_text(encoding="utf-8")), encoding="utf-8")


if __name__ == "__main__":
    for name in sys.argv[1:]:
        renew(Path(name))
