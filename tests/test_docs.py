"""The manual's code runs, its links lead somewhere, and it lists every public name."""

import re

import pytest

import cmpmu
import cmpmu.glm
import cmpmu.integrations.boosting
import cmpmu.torch
from tests.support import ROOT, run_manual

PAGES = [*ROOT.glob("*.md"), *sorted(ROOT.glob("docs/*.md"))]
PUBLIC = [(cmpmu, name) for name in [*cmpmu.__all__, "CMPMuRegressor"]]
PUBLIC += [(cmpmu.torch, name) for name in cmpmu.torch.__all__]
PUBLIC += [(cmpmu.integrations.boosting, "CMPMuBoostingRegressor")]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page(page):
    text = page.read_text(encoding="utf-8")
    if page.name != "integrations.md":  # tests/integrations runs that, a section at a time
        run_manual(text)
    prose = re.sub(r"```.*?```", "", text, flags=re.DOTALL)
    for link in re.findall(r"\]\((?!http)([^)#]+)", prose):
        assert (page.parent / link).exists(), link


def test_the_classes_of_results_are_listed():
    page = (ROOT / "docs/api.md").read_text(encoding="utf-8")
    assert [name for name in cmpmu.glm.__all__ if f"`{name}`" not in page] == []


@pytest.mark.parametrize(("module", "name"), PUBLIC, ids=[name for _, name in PUBLIC])
def test_public_name_is_listed_and_has_an_example(module, name):
    assert f"`{name}" in (ROOT / "docs/api.md").read_text(encoding="utf-8")
    assert ">>>" in getattr(module, name).__doc__
