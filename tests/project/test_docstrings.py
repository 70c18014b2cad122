"""The core and the building blocks document each parameter, and each function its result."""

import dataclasses
import enum
import inspect
import re
import sys

import pytest

import torch_ssn as ssn
from torch_ssn import testing
from torch_ssn._solver import Settings
from torch_ssn._storage import DEFINED_IN

PUBLIC = {
    f"{package.__name__}.{name}": member
    for package in (ssn, ssn.atoms, ssn.operators, ssn.jacobians, testing)
    for name in package.__all__
    if callable(member := getattr(package, name))
}


def source(kind):
    text = inspect.getsource(sys.modules[DEFINED_IN[kind]])
    return re.search(rf"^class {kind.__name__}\b.*\n( .*\n|\n)+", text, re.MULTILINE)[0]


def section(member, title):
    """The names that a Google-style section lists, in order."""
    found = re.search(rf"^{title}:\n((?: .*\n?)+)", inspect.getdoc(member), re.MULTILINE)
    return re.findall(r"^ {4}\**(\w+): \S", found[1], re.MULTILINE) if found else []


@pytest.mark.parametrize("member", PUBLIC.values(), ids=PUBLIC)
def test_every_parameter_is_documented(member):
    assert member.__doc__
    if inspect.isclass(member) and issubclass(member, Exception | enum.Enum):
        return
    signature = inspect.signature(member)
    names = [name for name in signature.parameters if not name.startswith("_")]
    if member in (ssn.Solution, ssn.StageRecord):  # results, with a docstring under each field
        assert re.findall(r'^ {4}(\w+): .*\n {4}"""', source(member), re.M) == names
    else:
        assert section(member, "Args") == names
    if inspect.isfunction(member) and signature.return_annotation != "None":
        assert "\nReturns:\n" in inspect.getdoc(member)


def test_solve_documents_every_setting():
    settings = {field.name for field in dataclasses.fields(Settings)}
    assert set(section(ssn.solve, "Keyword Args")) == settings
