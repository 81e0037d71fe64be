"""Gathers the site's sources in one folder: the Markdown pages, and a page for each public name."""

import importlib
import inspect
import re
import shutil
import sys
from pathlib import Path

from sphinx.ext.autodoc.mock import mock

from .public import MODULES, PINNED_LIBRARIES, public_members, public_names

ROOT = Path(__file__).parents[2]


def _toctree(pages, caption=""):
    options = f":caption: {caption}\n" if caption else ""
    return f"\n```{{toctree}}\n:hidden:\n{options}\n" + "\n".join(pages) + "\n```\n"


def front_page():
    """The README, with a sidebar that follows the tables of its last section."""
    text = (ROOT / "README.md").read_text(encoding="utf-8")
    tables = re.findall(
        r"^\| (\w[^|]*) \|.*\n\|---.*\n((?:\|.*\n)+)", text.split("## Manual")[1], re.MULTILINE
    )
    for caption, rows in tables:
        links = re.findall(r"^\| \[(.*?)\]\((.*?)\.md\)", rows, re.MULTILINE)
        text += _toctree([f"{title} <{page}>" for title, page in links], caption.capitalize())
    return text


def _member_entry(path, member):
    kind = "automethod" if inspect.isroutine(member) and callable(member) else "autoattribute"
    return f".. {'autoproperty' if isinstance(member, property) else kind}:: {path}\n"


def reference_page(module, name):
    target = getattr(module, name)
    library = module.__name__.rpartition(".")[2]
    title = f"{name} ({library})" if library in ("torch", "pyro", "pymc") else name
    lines = [title, "=" * len(title), "", f"``from {module.__name__} import {name}``", ""]
    lines += [f".. currentmodule:: {module.__name__}", ""]
    if inspect.isfunction(target):
        return "\n".join([*lines, f".. autofunction:: {name}\n"])
    if inspect.isclass(target):
        lines.append(f".. autoclass:: {name}\n")
    else:  # a scipy distribution, whose own docstring scipy has rewritten
        lines.append(f".. autodistribution:: {name}\n")
    members = {f"{name}.{own}": getattr(target, own) for own in public_members(target)}
    if members:
        lines += [".. autosummary::", "   :signatures: none", ""]
        lines += [*(f"   ~{path}" for path in members), ""]
    return "\n".join([*lines, *(_member_entry(*item) for item in members.items())])


def api_page(pages):
    """The list of names, with each linked to its page."""
    sections = re.split(r"^(?=## )", (ROOT / "docs/api.md").read_text(encoding="utf-8"), flags=re.M)

    def with_links(section):
        module = section.partition("\n")[0].strip("#` ")

        def link(match):
            page = f"reference/{module}.{match[1]}"
            return f"[{match[0]}]({page}.rst)" if page in pages else match[0]

        return re.sub(r"`(\w+)`", link, section)

    return "".join(map(with_links, sections)) + _toctree(pages)


def assemble(folder):
    shutil.rmtree(folder, ignore_errors=True)
    for name in ("docs", "examples"):
        shutil.copytree(ROOT / name, folder / name, ignore=shutil.ignore_patterns("site", "__*"))
    for name in ("CONTRIBUTING.md", "LICENSE"):
        shutil.copy(ROOT / name, folder)
    with mock(PINNED_LIBRARIES):
        modules = [importlib.import_module(name) for name in MODULES]
    pages = {
        f"reference/{module.__name__}.{name}": reference_page(module, name)
        for module in modules
        for name in public_names(module)
    }
    files = {f"docs/{page}.rst": text for page, text in pages.items()}
    files |= {"index.md": front_page(), "docs/api.md": api_page(pages)}
    (folder / "docs/reference").mkdir()
    for name, text in files.items():
        (folder / name).write_text(text, encoding="utf-8")


if __name__ == "__main__":
    assemble(Path(sys.argv[1]))
