import re

import pytest

from tests.cli.scans import l1pareto
from torch_l1pareto.cli import main
from torch_l1pareto.io import read_image


@pytest.mark.parametrize("command", [[], ["demo"], ["solve"], ["deblur"], ["mri"]])
def test_help(command, capsys):
    assert main([*command, "--help"]) == 0
    assert capsys.readouterr().out.startswith("usage: l1pareto")


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("fly", "invalid choice"),
        ("mri k.npy", "required: -o"),
        ("mri k.npy -o a.npy --memory 12", "--memory: expected a size with its unit"),
        ("mri k.npy -o a.dcm", "must end in .nii.gz"),
        ("solve A B -o x.npy --sigma nan", "--sigma: expected a number"),
        ("solve A B -o x.npy --sigma 1 --tau 1", "not allowed with"),
        ("deblur a.png -o b.png", "--kernel --gaussian"),
        ("demo -o demo.jpg", "must end in .png"),
    ],
)
def test_bad_arguments(refused, arguments, cause):
    assert cause in refused(*arguments.split())


@pytest.mark.parametrize("device", ["abacus", "cuda:99"])
def test_bad_device(device, capsys):
    assert main(["demo", "--device", device]) == 2
    assert device in capsys.readouterr().err


def test_demo(capsys):
    assert l1pareto("demo") == 0
    errors = re.findall(r"error ([\d.]+) -> ([\d.]+), gap", capsys.readouterr().out)
    assert len(errors) == 2 and all(float(after) < float(before) / 3 for before, after in errors)
    assert read_image("l1pareto_demo.png").std() > 0.1
