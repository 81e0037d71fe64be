"""The manual's code runs, its links lead somewhere, and it lists every public name."""

import re

import pytest

import cmpmu
import cmpmu.torch
from tests.support import ROOT

PAGES = [*ROOT.glob("*.md"), *sorted(ROOT.glob("docs/*.md"))]
PUBLIC = [(cmpmu, name) for name in [*cmpmu.__all__, "CMPMuRegressor"]]
PUBLIC += [(cmpmu.torch, name) for name in cmpmu.torch.__all__]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page(page):
    text, namespace = page.read_text(encoding="utf-8"), {}
    for code in re.findall(r"```python\n(.*?)```", text, re.DOTALL):
        exec(code, namespace)
        # A line that ends in a number as its comment claims that value.
        for expression, claim in re.findall(r"^(\w[^=\n]*?)  # (-?[\d.]+)$", code, re.MULTILINE):
            assert f"{float(eval(expression, namespace)):.{len(claim.partition('.')[2])}f}" == claim
    prose = re.sub(r"```.*?```", "", text, flags=re.DOTALL)
    for link in re.findall(r"\]\((?!http)([^)#]+)", prose):
        assert (page.parent / link).exists(), link


@pytest.mark.parametrize(("module", "name"), PUBLIC, ids=[name for _, name in PUBLIC])
def test_public_name_is_listed_and_has_an_example(module, name):
    assert f"`{name}" in (ROOT / "docs/api.md").read_text(encoding="utf-8")
    assert ">>>" in getattr(module, name).__doc__
