"""The arguments of every command. Nothing heavy is imported here."""

import argparse
import math
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any, NoReturn

from torch_l1pareto import __version__

MRI_FORMATS = ("nii.gz", "nii", "cfl", "npy", "npz", "mat", "png", "tif", "tiff")


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # An abbreviation that works today would break when a flag is added.
        super().__init__(allow_abbrev=False, **options)

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message} (see {self.prog} --help)\n")


def _number(kind: Callable[[str], float], allowed: Callable[[float], bool], expected: str) -> Callable[[str], float]:
    def convert(text: str) -> float:
        try:
            if allowed(value := kind(text)):
                return value
        except ValueError:
            pass
        raise argparse.ArgumentTypeError(f"expected {expected}, but got {text!r}")

    return convert


def _bytes(text: str) -> float:
    if match := re.fullmatch(r"([\d.]+) ?([kmgt])(i?b)?", text.lower()):
        return float(match[1]) * 1024 ** ("kmgt".index(match[2]) + 1)
    raise ValueError


_non_negative = _number(float, lambda value: 0 <= value < math.inf, "a number, zero or more")
_positive = _number(float, lambda value: 0 < value < math.inf, "a positive number")
_fraction = _number(float, lambda value: 0 < value < 1, "a number between 0 and 1")
_count = _number(int, lambda value: value > 0, "a positive whole number")
_size = _number(_bytes, lambda value: 0 < value < math.inf, "a size with its unit, such as 500M or 4G")


def build() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="l1pareto",
        description="Sparse recovery, deblurring and MRI reconstruction from files.",
        epilog="Exit status: 0 done; 1 some item did not converge (the output is still written); 2 bad input.",
    )
    parser.add_argument("--version", action="version", version=f"l1pareto {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, add, summary in (
        ("demo", _demo, "deblur a photograph and reconstruct an MRI phantom; needs no files"),
        ("solve", _solve, "find the sparse x with Ax close to b, from a matrix and right-hand sides"),
        ("deblur", _deblur, "remove a known blur from a picture"),
        ("mri", _mri, "reconstruct undersampled Cartesian k-space, with nothing to tune"),
    ):
        command = commands.add_parser(name, help=summary, description=f"{summary[0].upper()}{summary[1:]}.")
        add(command)
        command.add_argument("--device", help="cpu, cuda, cuda:1... (default: cuda if there is one)")
        command.add_argument("-q", "--quiet", action="store_true", help="print only warnings and errors")
    return parser


def _output(command: argparse.ArgumentParser, formats: str, kind: type = Path) -> None:
    command.add_argument("-o", "--output", type=kind, required=True, metavar="OUT", help=formats)


def _solver_and_reports(command: argparse.ArgumentParser) -> None:
    command.add_argument("--tol", type=_fraction, help="the solver's relative tolerance")
    command.add_argument("--max-iter", type=_count, metavar="N", help="the most iterations for one item")
    command.add_argument("--report", type=Path, metavar="JSON", help="where to report (default: NAME.report.json)")
    preview = command.add_mutually_exclusive_group()
    preview.add_argument("--preview", type=Path, metavar="PNG", help="where to draw (default: NAME.preview.png)")
    preview.add_argument("--no-preview", action="store_true", help="draw no preview")


def _decimal(command: argparse.ArgumentParser) -> None:
    command.add_argument("--decimal", choices=(".", ","), metavar="MARK", help="'.' or ',' if a CSV file is ambiguous")


def _demo(command: argparse.ArgumentParser) -> None:
    default = Path("l1pareto_demo.png")
    command.add_argument("-o", "--output", type=Path, default=default, metavar="PNG", help=f"default: {default}")


def _solve(command: argparse.ArgumentParser) -> None:
    command.add_argument(
        "matrix", metavar="A", help="m x n: .npy, .npz, .mat, .mtx, .csv...; FILE:NAME picks a variable"
    )
    command.add_argument("data", metavar="B", help="a vector of length m, or a matrix of such vectors")
    _output(command, "x, laid out as B is: .npy, .npz, .mat, .csv or .cfl")
    form = command.add_argument_group("the problem (default: basis pursuit, min |x|_1 with Ax = b)")
    one = form.add_mutually_exclusive_group()
    one.add_argument("--sigma", type=_non_negative, metavar="S", help="min |x|_1 with |Ax - b|_2 <= S")
    one.add_argument("--tau", type=_non_negative, metavar="T", help="min |Ax - b|_2 with |x|_1 <= T")
    one.add_argument("--lam", type=_positive, metavar="L", help="min |Ax - b|_2^2 / 2 + L |x|_1")
    form.add_argument("--weights", metavar="FILE", help="n positive weights for the one-norm")
    form.add_argument("--nonnegative", action="store_true", help="require x >= 0")
    command.add_argument("--rhs", choices=("columns", "rows"), help="which are the right-hand sides of a square B")
    command.add_argument(
        "--curve", nargs="?", const=True, type=Path, metavar="PNG", help="draw the Pareto curve (to NAME.curve.png)"
    )
    _decimal(command)
    _solver_and_reports(command)


def _deblur(command: argparse.ArgumentParser) -> None:
    command.add_argument("input", metavar="IN", help="PNG, TIFF or JPEG, grey or colour; or an array (H, W)")
    _output(command, ".png or .tif, as deep as the input; or .npy, .npz, .mat or .csv")
    blur = command.add_mutually_exclusive_group(required=True)
    blur.add_argument("--kernel", metavar="FILE", help="the point-spread function, as an array or a picture")
    blur.add_argument("--gaussian", type=_positive, metavar="STD", help="a Gaussian blur of STD pixels")
    level = command.add_mutually_exclusive_group()
    level.add_argument(
        "--noise",
        type=_positive,
        metavar="STD",
        help="of a pixel; an integer picture's white is 1 (default: estimated)",
    )
    level.add_argument("--sigma", type=_positive, metavar="S", help="the misfit allowed in each channel, as a two-norm")
    _decimal(command)
    _solver_and_reports(command)


def _mri(command: argparse.ArgumentParser) -> None:
    command.add_argument(
        "inputs", nargs="+", metavar="IN", help="ISMRMRD, fastMRI, BART, .npy, .npz or .mat files, or folders of them"
    )
    _output(command, f"a file ({', '.join(f'.{name}' for name in MRI_FORMATS)}), or a folder for several inputs", str)
    command.add_argument("--format", choices=MRI_FORMATS, metavar="EXT", help="of a folder's files (default: nii.gz)")
    command.add_argument("--axes", help="of a bare array, as bcyx or yxc: b batch, c coil, z y x image")
    command.add_argument("--mask", metavar="FILE", help="the samples to use (default: those that are not zero)")
    command.add_argument("--maps", metavar="FILE", help="coil maps, laid out as the k-space (default: by ESPIRiT)")
    command.add_argument("--sigma", type=_non_negative, metavar="S", help="each item's misfit (default: estimated)")
    command.add_argument("--coils", type=_count, metavar="N", help="compress to N coils")
    command.add_argument("--prior", choices=("wavelet", "tv"), help="undecimated wavelets (default) or total variation")
    command.add_argument("--memory", type=_size, metavar="SIZE", help="to work in (default: 2G; half of a free GPU)")
    command.add_argument("--restart", action="store_true", help="reuse nothing from an earlier run")
    _solver_and_reports(command)
