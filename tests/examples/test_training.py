import re
import runpy
import sys
from pathlib import Path

import pytest


@pytest.mark.parametrize(
    "name, arguments",
    [
        ("learn_blur_kernel", "--size 16 --updates 12 --batch 2"),
        ("unrolled_mri", "--size 16 --steps 3 --updates 25"),
    ],
)
def test_training_lowers_the_held_out_error(name, arguments, monkeypatch, capsys):
    try:
        import torchvision  # noqa: F401
    except (ImportError, RuntimeError):  # the second, where it was built for another torch
        pytest.skip("torchvision does not import")
    script = str(Path(__file__).parents[2] / "examples" / f"{name}.py")
    monkeypatch.setattr(sys, "argv", [script, *arguments.split()])
    runpy.run_path(script, run_name="__main__")
    before, after = map(float, re.findall(r"held-out error ([\d.]+)", capsys.readouterr().out))
    assert after < 0.97 * before
