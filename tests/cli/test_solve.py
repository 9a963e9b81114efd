import os
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.sparse

from tests.cli.scans import l1pareto, report
from torch_l1pareto.io import read_image, write_array


@pytest.fixture(autouse=True)
def _identity_problem(_in_an_empty_folder):
    np.save("A.npy", np.eye(2, dtype=int))
    Path("b.csv").write_text("b\n3\n4\n")


@pytest.mark.parametrize(
    ("options", "x"),
    [
        (["--sigma", 2**0.5], [2, 3]),
        (["--tau", 5], [2, 3]),
        (["--lam", 1], [2, 3]),
        (["--tau", 0], [0, 0]),
        ([], [3, 4]),
        (["--tau", 4, "--weights", "w.npy"], [1.6, 1.2]),
        (["--tau", 4, "--weights", "w.cfl"], [1.6, 1.2]),
    ],
)
def test_each_form(options, x):
    np.save("w.npy", [1, 2])
    write_array("w.cfl", [1.0, 2.0])
    assert l1pareto("solve", "A.npy", "b.csv", "-o", "out/x.csv", "--no-preview", *options) == 0
    np.testing.assert_allclose(np.loadtxt("out/x.csv"), x, atol=2e-2)
    assert sorted(os.listdir("out")) == ["x.csv", "x.report.json"]


def test_report_preview_and_curve():
    assert l1pareto("solve", "A.npy", "b.csv", "--sigma", 1, "-o", "x.npy", "--curve") == 0
    found = report("x.report.json")
    assert (found["format_version"], found["command"], found["converged"]) == (1, "solve", True)
    (item,) = found["items"]
    assert (item["status"], item["sigma"]) == ("CONVERGED", 1) and item["gap"] <= 0.01
    assert read_image("x.curve.png").std() > 0 and read_image("x.preview.png").std() > 0


@pytest.mark.parametrize("in_rows", [False, True])
def test_sparse_matrix_and_several_complex_sides_in_one_file(in_rows):
    A = scipy.sparse.random_array((30, 50), density=0.4, format="csc", random_state=0)
    x = np.eye(50)[:, [3, 9, 20]] * (1 + 2j)
    scipy.io.savemat("p.mat", {"A": A, "rhs": (A @ x).T if in_rows else A @ x})
    assert l1pareto("solve", "p.mat", "p.mat:rhs", "-o", "x.mat", "--no-preview") == 0
    np.testing.assert_allclose(scipy.io.loadmat("x.mat")["x"], x.T if in_rows else x, atol=1e-3)


def test_an_infeasible_item_is_exit_1_with_output(capsys):
    np.save("A.npy", [[1.0], [0.0]])
    np.save("B.npy", [[1.0, 0.0], [1.0, 1.0]])
    assert l1pareto("solve", "A.npy", "B.npy", "--rhs", "rows", "--sigma", 0.5, "-o", "x.npy", "--no-preview") == 1
    assert np.load("x.npy")[0] == pytest.approx(0.5, abs=1e-2)
    assert [item["status"] for item in report("x.report.json")["items"]] == ["CONVERGED", "INFEASIBLE"]
    assert "INFEASIBLE for item 1" in capsys.readouterr().err


def test_a_file_that_lacks_b_gives_a_warning(capsys):
    np.savez("p.npz", A=np.eye(2, 3))
    assert l1pareto("solve", "p.npz", "p.npz", "-o", "x.npy", "--no-preview") == 0
    assert "B is A itself" in capsys.readouterr().err
    np.savez("p.npz", A=np.eye(2, 3), b=np.ones((2, 3)))
    assert l1pareto("solve", "p.npz", "p.npz", "-o", "x.npy", "--no-preview") == 0
    assert not capsys.readouterr().err


def test_nonnegative():
    np.save("b.npy", [3.0, -4.0])
    assert l1pareto("solve", "A.npy", "b.npy", "--lam", 1, "--nonnegative", "-o", "x.npy", "--no-preview") == 0
    np.testing.assert_allclose(np.load("x.npy"), [2, 0], atol=2e-2)


def test_refusals(refused):
    np.save("long.npy", np.ones(3))
    np.save("nan.npy", [1, np.nan])
    Path("huge.mtx").write_text("%%MatrixMarket matrix coordinate real general\n1000000 1000000 1\n1 1 1\n")
    assert "over the limit" in refused("solve", "A.npy", "huge.mtx", "-o", "x.npy")
    os.link("A.npy", "alias.npy")
    assert "--rhs" in refused("solve", "A.npy", "A.npy", "-o", "x.npy")
    assert "A has 2 rows" in refused("solve", "A.npy", "long.npy", "-o", "x.npy")
    assert "must be a matrix" in refused("solve", "long.npy", "b.csv", "-o", "x.npy")
    assert "nan.npy: has NaN" in refused("solve", "A.npy", "nan.npy", "-o", "x.npy")
    np.save("zero.npy", [1.0, 0.0])
    assert "zero.npy: value 2 is 0" in refused("solve", "A.npy", "b.csv", "--weights", "zero.npy", "-o", "x.npy")
    assert "absent.npy: No such file" in refused("solve", "A.npy", "absent.npy", "-o", "x.npy")
    assert "is an input" in refused("solve", "A.npy", "b.csv", "-o", "alias.npy")
    assert "is an input" in refused("solve", "A.npy", "b.csv", "-o", "x.npy", "--report", "b.csv")
    assert "two different outputs" in refused("solve", "A.npy", "b.csv", "-o", "x.npy", "--report", "x.npy")


def test_useless_answers_are_explained(capsys):
    assert l1pareto("solve", "A.npy", "b.csv", "--sigma", 100, "-o", "x.npy") == 0
    assert "x is zero" in capsys.readouterr().out
    np.save("tall.npy", [[1.0], [0.0]])
    assert l1pareto("solve", "tall.npy", "b.csv", "-o", "x.npy") == 1
    assert "(4) with --sigma" in capsys.readouterr().err
