"""The site: the manual's pages, and an API reference built from the docstrings."""

import enum
import inspect
import re

import torch_ssn
import torch_ssn.estimators
import torch_ssn.interop.cvxpy
from torch_ssn._storage import DEFINED_IN

# Sphinx reads the docstrings of attributes from the source of a class's `__module__`.
for member, module in DEFINED_IN.items():
    member.__module__ = module

project = "torch_ssn"
release = torch_ssn.__version__

extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx.ext.napoleon",
    "sphinx_copybutton",
]
templates_path = ["_templates"]
default_role = "py:obj"  # single backticks are code, and a link if they name something nearby
smartquotes_action = "D"  # dashes only, since "auto" in a docstring is a Python string

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3

autosummary_ignore_module_all = False
autodoc_inherit_docstrings = False
autodoc_member_order = "bysource"
autodoc_typehints = "none"  # most arguments are array-like, and the docstrings give their shapes
add_module_names = False
napoleon_numpy_docstring = False
napoleon_use_ivar = True
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"{project} {release}"
html_static_path = ["_static"]
html_css_files = ["site.css"]
html_copy_source = html_show_copyright = False
copybutton_exclude = ".gp, .go"  # the prompts and output of examples

CODE = re.compile(r"(``.+?``|`[^`]+`)")
NOT_A_NAME = re.compile(r"^`(?!\w[\w.]*`)[^`]+`$")  # as a link, `...` would lose its dots
MARKUP = re.compile(r"[|*]|(?<=\S)_(?![^\W_])")  # as in |x|, *batch, coef_ and ‖X‖_*
RESULTS = (torch_ssn.Solution, torch_ssn.StageRecord, enum.Enum)


def escape_prose(app, what, name, obj, options, lines):
    """Docstrings are plain text, so what reStructuredText would take for markup is escaped."""
    in_example = False
    for number, line in enumerate(lines):
        in_example = line.lstrip().startswith(">>>") or (in_example and bool(line.strip()))
        if not in_example:
            parts = CODE.split(line)
            parts[::2] = [MARKUP.sub(r"\\\g<0>", prose) for prose in parts[::2]]
            parts[1::2] = [NOT_A_NAME.sub(r"`\g<0>`", code) for code in parts[1::2]]
            parts[2::2] = [re.sub(r"^(?=[\w(\[])", r"\\ ", prose) for prose in parts[2::2]]
            lines[number] = "".join(parts)


def keep_first_clause(app, what, name, obj, options, lines):
    """Napoleon reads a result's or an attribute's text up to a colon as a type: give it none."""
    starts = [number + 1 for number, line in enumerate(lines[:-1]) if line == "Returns:"]
    if what in ("attribute", "data", "property") and any(lines):
        starts.append(0)
    for number in starts:
        lines[number] = re.sub(r"^\s*", r"\g<0>: ", lines[number])


def skip_member(app, what, name, obj, skip, options):
    """Leave out other libraries' methods, and list an estimator's even without a docstring."""
    function = obj.fget if isinstance(obj, property) else obj
    if name.startswith("_") or not inspect.isroutine(function):
        return None
    module = getattr(function, "__module__", None) or ""
    if module.startswith(f"{project}.estimators"):
        return False
    return None if module.startswith(project) else True


def hide_constructor(app, what, name, obj, options, signature, return_annotation):
    """Users read results and codes, and do not construct them."""
    is_result = what == "class" and issubclass(obj, RESULTS)
    return ("", None) if is_result else None


def link_to_core(app, env, node, content):
    """Let the docstrings of any package link to `Solution`, `Term` and the like."""
    if node["refdomain"] != "py" or node["reftarget"].split(".")[0] not in torch_ssn.__all__:
        return None
    target = f"{project}.{node['reftarget']}"
    python = env.domains["py"]
    return python.resolve_xref(env, node["refdoc"], app.builder, "obj", target, node, content)


def setup(app):
    app.connect("autodoc-process-docstring", escape_prose, priority=400)  # before napoleon
    app.connect("autodoc-process-docstring", keep_first_clause, priority=450)
    app.connect("autodoc-skip-member", skip_member)
    app.connect("autodoc-process-signature", hide_constructor)
    app.connect("missing-reference", link_to_core)
