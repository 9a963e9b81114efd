import json
import runpy
from pathlib import Path

import pytest
import torch

import torch_l1pareto as l1


@pytest.fixture(scope="module")
def script():
    return runpy.run_path(str(Path(__file__).parents[1] / "scripts" / "reproduce_paper.py"))


def test_a_run_writes_tables_and_pictures_and_resumes(script, tmp_path, capsys):
    command = [str(tmp_path), "--problems", "blocksig"]
    assert script["main"](command) == 0
    tables = (tmp_path / "tables.md").read_text(encoding="utf-8")
    assert "| paper | 7.9e+00 | 3.8e+02 | 64 | 21 |" in tables and "| spg | 7.9e+00 | 3.842e+02 | 64 |" in tables
    assert {path.name for path in tmp_path.glob("*.png")} == {"figure_2_1.png", "figure_6_3.png"}

    (lost,), (spoilt,) = (tmp_path.rglob(f"*-0.1-{method}.json") for method in ("spg", "auto"))
    lost.unlink()
    spoilt.write_text(json.dumps({**json.loads(spoilt.read_text()), "holds": False}))
    capsys.readouterr()
    assert script["main"](command) == 1
    assert capsys.readouterr().out.count("blocksig-") == 1 and lost.exists()
    assert "CHECK FAILED" in (tmp_path / "tables.md").read_text(encoding="utf-8")


def test_the_check_refuses_false_proofs(script):
    problem = l1.problems.sparco("jitter")
    solution = l1.bpdn(problem.A, problem.b, 0.1)
    x, y = solution.x, solution.dual
    verdicts = [script["check"](problem, 0.1, *pair, 0.01)["holds"] for pair in ((x, y), (0.99 * x, y), (x, y.roll(1)))]
    assert verdicts == [True, False, False]


def test_nnz(script):
    assert [script["nnz"](torch.tensor(x)) for x in ([0.0, 0.0], [1e4, -1.0, 0.0], [1.0, -2.0, 1e-4])] == [0, 1, 2]
