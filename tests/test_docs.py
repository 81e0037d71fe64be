"""The manual's code runs and prints what it shows, and every public name is documented."""

import importlib
import inspect
import re
import tomllib

import pytest
from matplotlib import pyplot
from numpydoc.validate import validate
from packaging.requirements import Requirement

from docs.site.public import CHECKS, MODULES, PINNED_MODULES, public_members, public_names
from tests.support import INTEGRATION_PAGES, ROOT, run_manual

PAGES = [*ROOT.glob("*.md"), *sorted(ROOT.glob("docs/**/*.md"))]
LOADED = [importlib.import_module(name) for name in MODULES if name not in PINNED_MODULES]
PUBLIC = {f"{m.__name__}.{name}": getattr(m, name) for m in LOADED for name in public_names(m)}
REQUIREMENTS = [
    Requirement(line)
    for line in tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_page(page):
    text = page.read_text(encoding="utf-8")
    if page not in INTEGRATION_PAGES:  # tests/integrations runs those
        run_manual(text)
        pyplot.close("all")
    prose = re.sub(r"```.*?```", "", text, flags=re.DOTALL)
    for link in re.findall(r"\]\((?!http)([^)#]+)", prose):
        assert (page.parent / link).exists(), link


def test_an_output_that_is_out_of_date_is_caught():
    with pytest.raises(AssertionError):
        run_manual("```python\nprint(1 + 1)\n```\n\n```text\n3\n```")


@pytest.mark.parametrize("module", LOADED, ids=lambda module: module.__name__)
def test_the_list_of_names_is_exact(module):
    page = (ROOT / "docs/api.md").read_text(encoding="utf-8")
    section = page.split(f"## `{module.__name__}`\n")[1].split("\n## ")[0]
    first_cells = " ".join(re.findall(r"^\|([^|]*)\|", section, re.MULTILINE))
    assert sorted(re.findall(r"`(.*?)`", first_cells)) == sorted(public_names(module))


@pytest.mark.parametrize("path", PUBLIC)
def test_docstrings(path):
    target = PUBLIC[path]
    members = [] if inspect.isfunction(target) else public_members(target)
    paths = [f"{path}.{name}" for name in members]
    if inspect.isfunction(target) or inspect.isclass(target):  # scipy writes a distribution's own
        paths.append(path)
    faults = [(own, *error) for own in paths for error in validate(own)["errors"]]
    assert [
        fault for fault in faults if fault[1] not in CHECKS
    ] == []  # CHECKS names the exceptions
    if not path.startswith(("cmpmu.glm", "cmpmu.torch.pyro")):
        assert ">>>" in target.__doc__


def test_the_lighter_install_lacks_only_torch():
    lines = (ROOT / "requirements-without-torch.txt").read_text().splitlines()
    assert lines[1:] == [str(own) for own in REQUIREMENTS if own.name != "torch"]


@pytest.mark.parametrize(
    ("system", "machine", "has_wheels"),
    [
        ("linux", "x86_64", True),
        ("linux", "aarch64", True),
        ("darwin", "arm64", True),
        ("win32", "AMD64", True),
        ("darwin", "x86_64", False),
        ("linux", "ppc64le", False),
    ],
)
def test_torch_is_required_where_it_has_wheels(system, machine, has_wheels):
    where = {"sys_platform": system, "platform_machine": machine}
    markers = [own.marker for own in REQUIREMENTS if own.name == "torch"]
    assert sum(marker.evaluate(where) for marker in markers) == has_wheels
