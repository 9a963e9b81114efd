import re
import runpy
import sys
from pathlib import Path

import numpy as np
import torch
from PIL import Image

import torch_l1pareto as l1

EXAMPLE = str(Path(__file__).parents[2] / "examples" / "l_curve.py")


def test_the_two_norm_gives_tikhonov_solutions():
    A, b = torch.randn(12, 20, dtype=torch.float64), torch.randn(12, dtype=torch.float64)
    curve = l1.pareto_curve(A, b, 5, norm=runpy.run_path(EXAMPLE)["TwoNorm"](), tol=1e-8)
    for x, lam in zip(curve.x[1:], curve.lam[1:], strict=True):
        ridge = torch.linalg.solve(A.T @ A + lam / x.norm() * torch.eye(20), A.T @ b)
        np.testing.assert_allclose(x, ridge, atol=1e-3 * ridge.norm().item())


def test_the_corner_beats_both_ends(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", [EXAMPLE, "-o", str(tmp_path / "curve.png")])
    runpy.run_path(EXAMPLE, run_name="__main__")
    corner, *ends = map(float, re.findall(r"\d+\.\d+", capsys.readouterr().out))
    assert corner < ends[0] and corner < ends[1] / 10
    with Image.open(tmp_path / "curve.png") as picture:
        assert picture.size == (1000, 400)
