"""Settings of the manual's site. `make docs` builds it, and needs no network."""

import importlib
import inspect
import re
from typing import Any

from docutils import nodes
from docutils.statemachine import StringList
from sphinx.application import Sphinx
from sphinx.domains.python import PyAttribute, PyProperty
from sphinx.ext.napoleon import Config, GoogleDocstring
from sphinx.util.docutils import SphinxDirective
from sphinx.util.parsing import nested_parse_to_nodes

import jbqa_studies
from jbqa_env import __version__

project = "JBQA"
author = copyright = "The JBQA contributors"
release = __version__

extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.mathjax", "sphinx-mathjax-offline"]
exclude_patterns = ["_build", "**/.ipynb_checkpoints"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3  # Links to sections then work as they do on GitHub.
nb_execution_mode = "off"  # Notebooks are stored with their outputs, and the tests run them.

default_role = "literal"
add_module_names = False
autodoc_inherit_docstrings = False
autodoc_member_order = "bysource"
autodoc_preserve_defaults = True
python_maximum_signature_line_length = 90
python_use_unqualified_type_names = True
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"JBQA {release}"
html_static_path = ["_static"]
html_css_files = ["manual.css"]
html_copy_source = False

_GOOGLE_STYLE = Config(napoleon_use_ivar=True)
_CODE = re.compile(r"(`[^`]+`)")
_MARKUP = re.compile(r"[|*`\\]|_(?!\w)")
_ARRAY_LIKE = re.compile(r"[\w.~]*_Buffer \|.*?_NestedSequence\[[a-z |]+\]")
_ARRAY = re.compile(r"ndarray\[tuple\[[^]]+\], [\w.~]*dtype\[[\w.~]+(\[[^]]*\])?\]\]")


class PublicNames(SphinxDirective):
    """Documents the given names of a module, or without any, all that its `__all__` exports.

    It writes reStructuredText, so a Markdown page uses it inside an `eval-rst` block.
    """

    required_arguments, optional_arguments = 1, 100

    def run(self) -> list[nodes.Node]:
        path, *names = self.arguments
        module = importlib.import_module(path)
        # A package's own names are shown as users reach them. It may pass on another's too.
        shown = path if names else re.sub(r"^jbqa_\w+", "jbqa", path)
        passed_on = jbqa_studies.__all__ if path == "jbqa_agents" else ()
        lines = [f".. currentmodule:: {shown}", ""]
        for name in names or [each for each in module.__all__ if each not in passed_on]:
            lines += [*_entry(name, getattr(module, name)), ""]
        return nested_parse_to_nodes(self.state, StringList(lines, path))


def _entry(name: str, value: object) -> list[str]:
    if inspect.isclass(value) and issubclass(value, BaseException):
        return [f".. autoexception:: {name}"]
    if inspect.isclass(value):
        return [f".. autoclass:: {name}", "   :members:", "   :undoc-members:"]
    if callable(value):
        return [f".. autofunction:: {name}"]
    if isinstance(value, dict):
        keys = ", ".join(f"`{key}`" for key in value)
        return [f".. data:: {name}", "", f"   A dictionary with the keys {keys}."]
    return [f".. data:: {name}", f"   :value: {value!r}"]


def _escaped(text: str) -> str:
    """Docstrings are plain text with `code`, so that |H|², g* and a name_ mean no markup."""
    text, heading, example = text.partition("Example:\n")
    parts = _CODE.split(text.replace("``", "`"))
    parts[::2] = [_MARKUP.sub(r"\\\g<0>", part) for part in parts[::2]]
    for index in range(1, len(parts), 2):  # Markup needs a boundary, and "\ " is an invisible one.
        before = r"\ " * bool(parts[index - 1][-1:].strip())
        after = r"\ " * bool(parts[index + 1][:1].strip(" \n.,:;)"))
        parts[index] = before + parts[index] + after
    return "".join(parts) + heading + example


def _convert_docstring(
    app: Sphinx, what: str, name: str, value: Any, options: Any, lines: list[str]
) -> None:
    text = "\n".join(lines)
    if text.startswith("Alias for field number"):  # Python's own, for a named tuple
        text = ""
    # Napoleon is not told what this is, or it would take a property's "[2, M]: ..." for a type.
    lines[:] = GoogleDocstring(_escaped(text), _GOOGLE_STYLE, what="function").lines()


def _brief(annotation: str | None) -> str | None:
    """NumPy's aliases under their usual names. Written out, one of them fills three lines."""
    return annotation and _ARRAY.sub("ndarray", _ARRAY_LIKE.sub("ArrayLike", annotation))


def _shorten_signature(*event: Any) -> tuple[str | None, str | None] | None:
    signature, result = event[-2:]
    return (_brief(signature), _brief(result)) if signature else None


class _BriefType(SphinxDirective):
    def run(self) -> list[nodes.Node]:
        self.options["type"] = _brief(self.options.get("type"))
        return super().run()


def setup(app: Sphinx) -> None:
    for name, base in (("attribute", PyAttribute), ("property", PyProperty)):
        brief = type(base.__name__, (_BriefType, base), {})
        app.add_directive_to_domain("py", name, brief, override=True)
    app.connect("autodoc-process-signature", _shorten_signature)
    app.add_directive("public-names", PublicNames)
    app.connect("autodoc-process-docstring", _convert_docstring)
