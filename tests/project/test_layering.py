"""Imports point one way, and no package reaches into another."""

import ast
from functools import cache
from importlib import import_module
from importlib.util import resolve_name
from pathlib import Path

import pytest

import torch_ssn

ROOT = Path(torch_ssn.__file__).parent
LAYERS = [
    {"_storage", "_compiled"},
    {"_core"},
    {"jacobians"},
    {"atoms", "operators"},
    {"_linalg"},
    {"_solver"},
    {"_implicit"},
    {"_problem"},
    {"functional"},
    {"nn", "testing"},
]
HEIGHT = {name: height for height, layer in enumerate(LAYERS) for name in sorted(layer)}
FRONT_ENDS = ["estimators", "interop"]  # above them all, and with no more than what users have
every_package = pytest.mark.parametrize("package", HEIGHT)


@cache
def nodes(part):
    """Of each file of a package or module, beside the file."""
    files = sorted((ROOT / part).rglob("*.py")) or [ROOT / f"{part}.py"]
    return [(file, node) for file in files for node in ast.walk(ast.parse(file.read_bytes()))]


def imports(part):
    """(file, the path of a module within the library, a name from it or None)."""
    for file, node in nodes(part):
        if isinstance(node, ast.ImportFrom):
            here = ".".join(file.parent.relative_to(ROOT.parent).parts)
            module = resolve_name("." * node.level + (node.module or ""), here)
            found = [(module, alias.name) for alias in node.names]
        else:
            found = [(a.name, None) for a in node.names] if isinstance(node, ast.Import) else []
        for module, name in found:
            top, *path = module.split(".")
            if top == ROOT.name:
                yield (file.name, path, name) if path else (file.name, [name], None)


def test_every_package_has_a_layer():
    assert {file.relative_to(ROOT).parts[0].removesuffix(".py") for file in ROOT.rglob("*.py")} == {
        "__init__",
        *HEIGHT,
        *FRONT_ENDS,
    }


@every_package
def test_imports_point_down(package):
    others = [(file, path[0]) for file, path, _ in imports(package) if path[0] != package]
    assert others or package in LAYERS[0]
    assert not [(file, other) for file, other in others if HEIGHT[other] >= HEIGHT[package]]


@every_package
def test_other_packages_are_reached_through_their_exports(package):
    for file, path, name in imports(package):
        if path[0] != package:
            assert path[1:] in ([], ["_internal"]), file
            exported = import_module(".".join([ROOT.name, *path])).__all__
            assert name is None or name in exported, file


def test_the_kernels_do_not_import_torch():
    modules = [node.module for _, node in nodes("_compiled") if isinstance(node, ast.ImportFrom)]
    modules += [node.name for _, node in nodes("_compiled") if isinstance(node, ast.alias)]
    assert "numba" in modules and not [name for name in modules if "torch" in (name or "")]


@pytest.mark.parametrize("package", FRONT_ENDS)
def test_front_ends_import_only_public_names(package):
    for file, path, name in imports(package):
        if path[0] != package and path != ["_storage"]:  # their objects are pickled like any other
            assert path[0] in torch_ssn.__all__ and not path[1:], file
            assert name is None or name in getattr(torch_ssn, path[0]).__all__, file


@pytest.mark.parametrize("package", ["functional", "nn", *FRONT_ENDS])
def test_models_leave_a_solutions_state_alone(package):
    fields = ("attr", "arg", "value")  # an attribute, a keyword or a string
    assert not [
        (file.name, node.lineno)
        for file, node in nodes(package)
        if any(getattr(node, field, None) == "_state" for field in fields)
    ]
