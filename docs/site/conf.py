"""Sphinx's settings. `make docs` runs it on the folder that assemble.py fills."""

import inspect
import sys
from pathlib import Path

from numpydoc.docscrape_sphinx import SphinxDocString
from sphinx.ext.autodoc.mock import mock, undecorate
from sphinx.util.docutils import SphinxDirective

import cmpmu

sys.path.insert(0, str(Path(__file__).parent))
from public import CHECKS, PINNED_LIBRARIES

project, release = "cmpmu", cmpmu.__version__
extensions = ["myst_parser", "numpydoc", "sphinx.ext.autodoc", "sphinx.ext.autosummary"]
default_role = "literal"  # docstrings quote names as Markdown does
myst_heading_anchors = 3

autodoc_mock_imports = PINNED_LIBRARIES
autodoc_typehints = "none"  # the docstrings give the types, in words
add_module_names = False
toc_object_entries_show_parents = "hide"
numpydoc_show_class_members = False
numpydoc_attributes_as_param_list = True
numpydoc_validation_checks = CHECKS

html_theme = "furo"
html_title = f"cmpmu {release}"
html_show_copyright = html_show_sourcelink = html_copy_source = False
html_static_path = ["style.css"]
html_css_files = ["style.css"]


# GluonTS's stand-in would hide this class's own signature.
with mock(PINNED_LIBRARIES):
    from cmpmu.integrations.gluonts import CMPMuOutput
_, *arguments = inspect.signature(undecorate(CMPMuOutput.__init__)).parameters.values()
CMPMuOutput.__signature__ = inspect.Signature(arguments)


class Distribution(SphinxDirective):
    """Describes one of the scipy distributions, which is an object and not a class."""

    required_arguments = 1

    def run(self):
        (name,) = self.arguments
        distribution = getattr(cmpmu, name)
        text = str(SphinxDocString(inspect.getdoc(type(distribution))))
        body = "\n".join(f"   {line}" for line in text.splitlines())
        return self.parse_text_to_nodes(f".. py:function:: {name}({distribution.shapes})\n\n{body}")


def setup(app):
    app.add_directive("autodistribution", Distribution)
