"""A fault must not pass for a refusal."""

import ast

import pytest

from cmpmu import GLM
from cmpmu.glm._analysis.likelihood_ratio import Refits
from tests.glm.data import simulated
from tests.support import ROOT
from tests.sweeps.draws import attempt


def broken(*arguments, **options):
    raise ValueError("operands could not be broadcast together")


def test_the_regressions_raise_no_plain_value_error():
    for path in (ROOT / "cmpmu" / "glm").rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Raise) and node.exc is not None:
                assert not ast.unparse(node.exc).startswith("ValueError"), f"{path}:{node.lineno}"


def test_a_sweep_takes_only_a_refusal_for_one():
    assert attempt(GLM.from_formula, "y ~ absent", simulated(20)).value is None
    with pytest.raises(ValueError, match="broadcast"):
        attempt(broken)


def test_a_summary_does_not_hide_a_fault(monkeypatch):
    fit = GLM.from_formula("y ~ x", simulated(20)).fit()
    monkeypatch.setattr(Refits, "against_poisson", broken)
    with pytest.raises(ValueError, match="broadcast"):
        fit.summary()
