"""Published formats become the benchmark's files, and sittings become ranges."""

import gzip

import numpy as np
import pytest
import scipy.io
import scipy.sparse
import torch

from benchmarks import convert, data, formats, sittings
from benchmarks.model import Case, Context, Result, Row, Solver, Workload, within
from benchmarks.peers import splitting
from benchmarks.runner import Runner
from torch_ssn import functional as F

# min x² + xy + y² − 4y + 3 with x + y ≥ 3 and x ≥ 1, at (1, 2)
QPS = """NAME small
ROWS
 N cost
 G sum
COLUMNS
 x sum 1
 y cost -4 sum 1
RHS
 rhs cost -3 sum 3
BOUNDS
 LO bound x 1
QUADOBJ
 x x 2
 x y 1
 y y 2
ENDATA
"""
# max 2X₁₂ + s/2 with tr X + s = 1, which is 1
SDPA = """"a comment
1 = mDIM
2 = nBLOCK
{2, -1}
1.0
0 1 1 2 1.0
0 2 1 1 0.5
1 1 1 1 1.0
1 1 2 2 1.0
1 2 1 1 1.0
"""


def converted(folder, kind, name, content=None, *options):
    if content is not None:
        (folder / name).write_bytes(content)
    convert.main([kind, str(folder / name), "--data", str(folder), *options])


def test_qps(tmp_path):
    pytest.importorskip("highspy")
    converted(tmp_path, "qp", "small.QPS", QPS.encode())
    p = data.program(tmp_path, "qp", "small")
    assert p.Q.toarray().tolist() == [[2, 1], [1, 2]]
    assert (p.status, p.opt) == ("solved", pytest.approx(2, abs=1e-6))


def fixed_format(row, rhs, ranges, bounds):
    """min x₁ − 5 with x₁ + x₂ = 4, 7 ≤ x₂ ≤ 9, a free x₁ and 0 ≤ x₂ ≤ 10."""
    sections = {
        "NAME          1": [],
        "ROWS": [("E", row), ("G", "2"), ("N", "3")],
        "COLUMNS": [("", "1", row, "1.", "3", "1."), ("", "2", row, "1.", "2", "1.")],
        "RHS": [("", rhs, row, "4.", "2", "7."), ("", rhs, "3", ".5D1")],
        "RANGES": [("", ranges, "2", "2.")],
        "BOUNDS": [("FR", bounds, "1"), ("UP", bounds, "2", "10.")],
        "ENDATA": [],
    }
    card = " {:2} {:>8}  {:>8}  {:>12}   {:>8}  {:>12}\n"
    return "".join(
        title + "\n" + "".join(card.format(*fields, *[""] * 4) for fields in lines)
        for title, lines in sections.items()
    )


@pytest.mark.parametrize("row", ["1", "RHS", "a b"])
@pytest.mark.parametrize("name", ["set", "1", "2", "", "a b"])
def test_a_set_may_have_any_name(tmp_path, row, name):
    pytest.importorskip("highspy")
    (tmp_path / "small.mps").write_text(fixed_format(row, name, name, name))
    p = formats.mps(tmp_path / "small.mps")
    assert (p.c.tolist(), p.const, p.A.toarray().tolist()) == ([1, 0], -5, [[1, 1], [0, 1]])
    assert (p.lower.tolist(), p.upper.tolist()) == ([4, 7], [4, 9])
    assert np.array(p.bounds).tolist() == [[-np.inf, 0], [np.inf, 10]]


def test_a_side_of_an_unknown_row_is_an_error(tmp_path):
    pytest.importorskip("highspy")
    (tmp_path / "small.qps").write_text(QPS.replace("sum 3", "total 3"))
    with pytest.raises(ValueError, match="line 9 .* unknown row"):
        formats.mps(tmp_path / "small.qps")


def test_sdpa_with_a_found_and_with_a_listed_optimum(tmp_path):
    converted(tmp_path, "sdp", "small.dat-s.gz", gzip.compress(SDPA.encode()))
    p = data.program(tmp_path, "sdp", "small")
    assert p.cones == [("psd", 2), ("nonneg", 1)] and p.c.tolist() == [0, -1, -1, 0, -0.5]
    assert p.opt == pytest.approx(-1, abs=1e-6)
    (tmp_path / "optima").write_text("small infeasible\n")
    converted(tmp_path, "sdp", "small.dat-s.gz", None, "--optima", str(tmp_path / "optima"))
    assert data.program(tmp_path, "sdp", "small").status == "infeasible"


def test_sedumi(tmp_path):
    """min t + s with ‖(3, 4)‖ ≤ t and s ≥ 0."""
    At = scipy.sparse.csc_matrix(np.eye(4)[:, 2:])
    file = {"At": At, "b": [3, 4], "c": [1, 1, 0, 0], "K": {"l": 1, "q": 3}}
    scipy.io.savemat(tmp_path / "small.mat", file)
    converted(tmp_path, "socp", "small.mat")
    assert data.program(tmp_path, "socp", "small").opt == pytest.approx(5, abs=1e-6)


def test_tables(tmp_path):
    lines = b"1 1:2 2:5\n-1 1:4\n3 1:3 2:10\n"
    converted(tmp_path, "regression", "toy_scale", lines)
    A, b = data.regression(tmp_path, "toy1")
    assert A.tolist() == [[1, -1, 0], [1, 1, -1], [1, 0, 1]] and b.tolist() == [1, -1, 3]
    converted(tmp_path, "farm-ads", "farm-ads-vect", lines)
    assert data.regression(tmp_path, "farm_ads")[0].toarray().tolist() == [[2, 5], [4, 0], [3, 10]]
    converted(tmp_path, "colon", "genes.html", b"<b>Genes</b>\n1 2 4<p>\n\n9e0 3 1\n")
    np.testing.assert_allclose(data.colon_correlation(tmp_path, 2), [[1, -1], [-1, 1]])


def test_the_solvers_take_turns_equally_often():
    calls = []

    def build(instance, context):
        ours, other = (Solver(lambda _, k=name: lambda: calls.append(k)) for name in "ab")
        return Case(ours, lambda _: within(0, 1), yardsticks={"other": other})

    Runner(Context(), worker=None, repeats=3).row(Workload("toy", "toys", "", build, []), "one")
    turns = [name for name, last in zip(calls, ["", *calls]) if name != last]
    assert turns == list("ab" * 4) and calls.count("a") == calls.count("b")


def test_ratios_are_taken_within_a_sitting(tmp_path, capsys):
    for ours, theirs in ((1.0, Result("right", 3.0)), (2.0, Result("stopped", 4.0))):
        sittings.record(
            tmp_path / "log", "toy", Row("one", Result("right", ours), {"X": theirs}, {})
        )
    sittings.main([str(tmp_path / "log"), "--plot", str(tmp_path / "plot.png")])
    assert "| toy/one | 2 of 2 | 1000–2000 | X > 2–3× |" in capsys.readouterr().out
    assert (tmp_path / "plot.png").stat().st_size > 1000


def test_the_admm_peer_solves_our_problem():
    torch.manual_seed(0)
    M = (torch.randn(40, 2) @ torch.randn(2, 40)).double()
    mask = torch.rand(40, 40) < 0.6
    found = splitting.complete(M, mask, 1.0, 0.1, 1.5, 1e-9)
    torch.testing.assert_close(found, F.matrix_completion(M, mask, 1.0).x, atol=1e-4, rtol=0)
