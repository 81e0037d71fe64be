"""The public types are true: mypy accepts the scripts `use_*.py`, and they run.

A line that mypy must reject carries `# type: ignore[code]`, which is itself an error if it is not
needed. Such lines sit in functions that are never called.
"""

import runpy
import subprocess
import sys
from pathlib import Path

import pytest

HERE = Path(__file__).parent
ROOT = HERE.parents[1]
SCRIPTS = sorted(HERE.glob("use_*.py"))


@pytest.mark.slow
def test_mypy_accepts_correct_lines_and_rejects_the_others():
    pytest.importorskip("mypy")
    options = [
        "--config-file=",  # a user does not have ours
        "--strict",
        "--warn-unused-ignores",
        "--follow-imports=silent",
        "--ignore-missing-imports",
        f"--cache-dir={ROOT / '.mypy_cache' / 'strict'}",
    ]
    command = [sys.executable, "-m", "mypy", *options, *SCRIPTS]
    checked = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert checked.returncode == 0, checked.stdout + checked.stderr


@pytest.mark.parametrize("script", SCRIPTS, ids=lambda script: script.stem)
def test_accepted_lines_run(script):
    runpy.run_path(str(script))
