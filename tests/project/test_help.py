"""What `help` and an editor show of the models is complete, and its examples are right."""

import doctest
import inspect
import re
import typing

import pytest
import torch

from torch_ssn import functional as F
from torch_ssn import nn
from torch_ssn._solver import SETTING_NAMES

PUBLIC = [getattr(package, name) for package in (F, nn) for name in package.__all__]
NUMBER = re.compile(r"-?\d+\.?\d*(?:e[-+]\d+)?")


def every(items):
    return pytest.mark.parametrize("item", items, ids=lambda item: item.__name__)


def entries(item):
    """The names under `Args:` or `Attributes:`."""
    section = re.search(r"^(Args|Attributes):\n((    .*\n|\n)*)", inspect.getdoc(item) + "\n", re.M)
    return re.findall(r"^    \**(\w+): \S", section[2], re.M) if section else []


def parameters(item):
    return [name for name in inspect.signature(item).parameters if name != "self"]


def check_function(function):
    assert inspect.getdoc(function) and entries(function) == parameters(function), function
    if inspect.signature(function).return_annotation != "None":
        assert "\nReturns:\n" in inspect.getdoc(function), function


@every(PUBLIC)
def test_every_parameter_and_result_is_documented(item):
    if not inspect.isclass(item):
        return check_function(item)
    if issubclass(item, torch.nn.Module):
        assert entries(item) == parameters(item)
    else:
        assert entries(item) == [n for n in item.__annotations__ if not n.startswith("_")]
    for name, member in inspect.getmembers(item):
        function = member.fget if isinstance(member, property) else member
        home = str(getattr(function, "__module__", None))
        is_ours = home.startswith(("torch_ssn.functional", "torch_ssn.nn"))
        if is_ours and not name.startswith("_") and name != "extra_repr":
            assert function.__doc__, name
            if function is member:
                check_function(function)


@every([item for item in PUBLIC if "settings" in parameters(item)])
def test_an_editor_and_help_show_the_same_keywords(item):
    function = item.__init__ if inspect.isclass(item) else item
    written = inspect.getargs(inspect.unwrap(function).__code__)
    (hidden,) = typing.get_args(typing.get_type_hints(function)[written.varkw])
    static = {*written.args, *hidden.__annotations__} - {"self"}
    shown = {*parameters(item), *SETTING_NAMES}
    if hasattr(item, "_function"):  # a layer can hold any argument of its function
        assert static == {*parameters(item._function), *SETTING_NAMES, "learn"} - {"settings"}
        arguments = inspect.signature(item._function).parameters.values()
        shown |= {one.name for one in arguments if one.default is one.empty}
    assert static == shown - {"settings"}
    assert all(f"- `{name}`: " in item.__doc__ for name in SETTING_NAMES)


def test_the_defaults_shown_are_those_in_force():
    A, b = torch.eye(2), torch.tensor([3.0, -2.0])
    shown = inspect.signature(F.lasso).bind(A, b, 1.0)
    shown.apply_defaults()
    assert {"intercept", "positive", "sample_weight", "constraints"} < set(shown.kwargs)
    assert torch.equal(F.lasso(*shown.args, **shown.kwargs).x, F.lasso(A, b, 1.0).x)


class Rounding(doctest.OutputChecker):
    """The examples show exact answers, to four places."""

    def check_output(self, want, got, optionflags):
        texts = ["".join(NUMBER.sub("#", text).split()) for text in (want, got)]
        wanted, found = ([float(n) for n in NUMBER.findall(text)] for text in (want, got))
        return texts[0] == texts[1] and found == pytest.approx(wanted, abs=2e-4)


@every([item for item in PUBLIC if inspect.isfunction(item) or issubclass(item, torch.nn.Module)])
def test_the_example_runs_as_shown(item):
    torch.manual_seed(0)
    example = doctest.DocTestParser().get_doctest(item.__doc__, {}, item.__name__, None, 0)
    result = doctest.DocTestRunner(Rounding(), verbose=False).run(example)
    assert result.attempted and not result.failed
