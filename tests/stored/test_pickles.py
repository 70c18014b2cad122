"""What any release stored still opens. Each archive here is a release's own: never rewrite one."""

import copy
import io
import lzma
import pickle
import subprocess
import sys
from importlib import import_module
from importlib.metadata import version
from pathlib import Path

import numpy as np
import pytest
import stored_cases
import torch
from stored_cases import CASES, FORMATS, A, B, answers, loaded
from support import close

import torch_ssn as ssn
from torch_ssn import atoms, estimators, nn, operators
from torch_ssn import functional as F
from torch_ssn._storage import names, state

ARCHIVES = {
    file.name.partition(".")[0]: pickle.loads(lzma.decompress(file.read_bytes()))
    for file in sorted(Path(__file__).parent.glob("*.pickle.xz"))
}
ENTRIES = [(release, name) for release, entries in ARCHIVES.items() for name in entries]
HAS_OLD_CVXPY = tuple(map(int, version("cvxpy").split(".")[:2])) < (1, 9)
TODAY = [name for name in CASES if not (name.startswith("cvxpy") and HAS_OLD_CVXPY)]


def entry(release, name):
    found = ARCHIVES[release][name]
    if name not in TODAY or (np.__version__ < "2" and b"numpy._core" in found["pickle"]):
        pytest.skip("it holds arrays of NumPy 2")
    return found


def check_answers(name, value, expected):
    found = answers(name, value)
    assert len(found) == len(expected)
    for mine, theirs in zip(found, expected):
        close(mine, theirs)


def attributes(value, path=""):
    """The path of each attribute of the library's objects within `value`."""
    if isinstance(value, dict | list | tuple):
        parts = value.items() if isinstance(value, dict) else enumerate(value)
        return {found for key, part in parts for found in attributes(part, f"{path}[{key}]")}
    if isinstance(value, type) or not hasattr(value, "__dict__"):
        return set()
    if not any(kind.__module__.startswith("torch_ssn") for kind in type(value).__mro__):
        return attributes(value._modules, path) if isinstance(value, torch.nn.Module) else set()
    # A trace and a cache of copies depend on the route.
    own = {key: part for key, part in vars(value).items() if key not in ("trace", "_copies")}
    return {f"{path}.{key}" for key in own} | attributes(own, path)


def names_in(data):
    found = set()

    class Reader(pickle.Unpickler):
        def find_class(self, module, name):
            found.add((module, name))
            return super().find_class(module, name)

    Reader(io.BytesIO(data)).load()
    return {(module, name) for module, name in found if module.startswith("torch_ssn")}


def test_every_public_class_has_a_case():
    cases = {name.split()[-1] for name in CASES}
    for package in (nn, atoms, operators, estimators):
        classes = {name for name in package.__all__ if isinstance(getattr(package, name), type)}
        assert classes - cases <= {"Atom", "CompositeLayer", "Kink", "Operator", "Positive"}


@pytest.mark.parametrize(("release", "name"), ENTRIES)
def test_a_releases_pickle_gives_its_answers(release, name):
    stored = entry(release, name)
    check_answers(name, pickle.loads(stored["pickle"]), stored["answers"])
    # Opened by `torch.load`, and then stored again as today's
    again = pickle.dumps(loaded(stored["torch"]))
    check_answers(name, pickle.loads(again), stored["answers"])


@pytest.mark.parametrize(("release", "name"), ENTRIES)
def test_it_does_not_need_the_private_files_that_it_names(release, name):
    for module, member in names_in(entry(release, name)["pickle"]):
        if "._" in module:
            assert sys.modules[module].__getattr__(member) is getattr(sys.modules[module], member)


@pytest.mark.parametrize(("release", "name"), [own for own in ENTRIES if "cvxpy" not in own[1]])
def test_it_has_all_the_attributes_of_a_new_object(release, name):
    assert attributes(pickle.loads(entry(release, name)["pickle"])) >= attributes(CASES[name][0]())


@pytest.mark.parametrize(("release", "name"), [own for own in ENTRIES if own[1].endswith("warm")])
def test_a_releases_state_dict_gives_its_answers(release, name):
    stored, layer = ARCHIVES[release][name], CASES[name][0]()
    with torch.no_grad():
        for parameter in layer.parameters():
            parameter += 0.3
    layer.load_state_dict(loaded(stored["state_dict"], weights_only=True))
    check_answers(name, layer, stored["answers"])


@pytest.mark.parametrize("name", TODAY)
def test_new_pickles_use_public_names_alone(name):
    value = CASES[name][0]()
    data = pickle.dumps(value)
    for module, member in names_in(data):
        assert "._" not in module
        assert name == "qpth" or member in import_module(module).__all__
    check_answers(name, pickle.loads(data), answers(name, value))


@pytest.mark.parametrize("release", ARCHIVES)
def test_an_old_layer_is_a_whole_one(release):
    layer = pickle.loads(entry(release, "layer dense constraint warm")["pickle"])
    new = CASES["layer dense constraint warm"][0]()
    assert layer.state_dict().keys() == new.state_dict().keys() and repr(layer) == repr(new)
    assert layer.solve(A, B).iterations.sum() <= new.solve(A, B).iterations.sum()
    layer.load_state_dict(new.state_dict())
    layer.penalties["lam"].reset_parameters()
    layer.constraints, layer.positive, layer.tol = (), True, 1e-8
    compiled = torch.compile(copy.deepcopy(layer), fullgraph=True, backend="aot_eager")
    close(compiled(A, B), F.lasso(A, B, 0.5, positive=True).x)


@pytest.mark.parametrize("release", ARCHIVES)
@pytest.mark.parametrize("model", ["Lasso", "QP", "ConvexClustering", "TVRestore", "RobustPCA"])
def test_an_old_solution_has_its_arguments(release, model):
    old = pickle.loads(entry(release, f"solution {model}")["pickle"])
    new = stored_cases.solved(model)
    torch.testing.assert_close(old.arguments, new.arguments, atol=1e-6, rtol=0)


def test_a_process_that_has_imported_nothing_opens_them():
    cases = ["layer Lasso warm", "estimator Lasso", "solution BPDN", "cvxpy cones"]
    cases = [name for name in cases if name in TODAY]
    data = [entry(release, name)["pickle"] for release, name in ENTRIES if name in cases]
    data += [pickle.dumps(CASES[name][0]()) for name in cases]
    program = "import pickle, sys; print(len([*map(pickle.loads, pickle.load(sys.stdin.buffer))]))"
    done = subprocess.run(
        [sys.executable, "-c", program],
        input=pickle.dumps(data),
        stdout=subprocess.PIPE,
        cwd=Path(ssn.__file__).parents[1],
    )
    assert int(done.stdout) == len(data)


@pytest.mark.parametrize("path", ["torch_ssn._gone.deeper", "torch_ssn._core.devices"])
def test_a_former_module_may_be_gone_or_have_lost_the_class(path):
    existed = path in sys.modules
    names._answer_at(path, {"StageRecord": ssn.StageRecord})
    try:
        assert pickle.loads(f"c{path}\nStageRecord\n.".encode()) is ssn.StageRecord
        assert not hasattr(sys.modules[path], "Other")
    finally:
        del sys.modules[path].__getattr__
        if not existed:
            del sys.modules[path]


def test_a_later_releases_pickle_is_refused(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(state, "VERSION", state.VERSION + 1)
        data = pickle.dumps(nn.Lasso(0.5))
    with pytest.raises(RuntimeError, match="later release.*upgrade torch_ssn"):
        pickle.loads(data)
    with pytest.raises(RuntimeError, match="later release.*upgrade torch_ssn"):
        ssn.unpickle("torch_ssn.nn", "Novelty")


def test_an_estimator_gets_the_default_of_a_parameter_that_is_newer():
    model = estimators.Lasso(0.3, positive=True)
    del model.max_iter
    found = pickle.loads(pickle.dumps(model)).get_params()
    assert found == estimators.Lasso(0.3, positive=True).get_params()


class Slotted(atoms.L1):
    __slots__ = ("note",)


@pytest.mark.skipif(sys.version_info < (3, 11), reason="needs object.__getstate__")
@pytest.mark.parametrize("form", FORMATS)
def test_a_users_slots_are_kept(form):
    dump, load = FORMATS[form]
    atom = Slotted(0.5)
    atom.note = "mine"
    twin = load(dump(atom))
    assert twin.note == "mine" and vars(twin) == vars(atom)
