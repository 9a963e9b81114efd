"""What the commands share: messages, the naming and guarding of files, and the report."""

import json
import math
import os
import sys
import warnings
from argparse import Namespace
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from tqdm import tqdm

from torch_l1pareto import Solution, Status, __version__
from torch_l1pareto.io import arrays, bart
from torch_l1pareto.io.guard import atomic, check_size, reading
from torch_l1pareto.solver.solution import advice

DONE, UNCONVERGED, REFUSED = 0, 1, 2
BAD_INPUT = (ValueError, OSError, MemoryError, torch.OutOfMemoryError)
REPORT_FORMAT = 1
Item = dict[str, Any]


def describe(error: BaseException) -> str:
    """An error as one line."""
    if isinstance(error, OSError) and error.filename is not None:
        return f"{error.filename}: {error.strerror}"
    return " ".join(str(error).split()) or "out of memory"


def complain(error: BaseException | str, kind: str = "error") -> None:
    tqdm.write(f"l1pareto: {kind}: {error if isinstance(error, str) else describe(error)}", file=sys.stderr)


def say(arguments: Namespace, text: str) -> None:
    if not arguments.quiet:
        encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
        tqdm.write(text.encode(encoding, "backslashreplace").decode(encoding))


def shows_progress(arguments: Namespace) -> bool:
    return not arguments.quiet and sys.stderr.isatty()


@contextmanager
def warnings_to(receive: Callable[[str], Any]) -> Iterator[None]:
    """Pass on each warning as one line, without the source line that raised it."""
    with warnings.catch_warnings():
        for category in (UserWarning, RuntimeWarning):
            warnings.simplefilter("default", category)
        warnings.simplefilter("ignore", DeprecationWarning)  # some libraries make theirs a UserWarning too
        warnings.showwarning = lambda message, *details, **more: receive(" ".join(str(message).split()))
        yield


def solver_options(arguments: Namespace) -> dict[str, Any]:
    """The solver's keywords. Failures are read from the statuses."""
    given = {name: value for name in ("tol", "max_iter") if (value := getattr(arguments, name)) is not None}
    return {**given, "on_failure": "ignore"}


@dataclass(frozen=True)
class Source:
    """An input as the user names it: FILE, or FILE:NAME for a variable."""

    path: Path
    key: str | None = None

    @classmethod
    def parse(cls, text: str) -> "Source":
        file, _, key = text.rpartition(":")
        return cls(Path(file), key) if key and os.path.isfile(file) and not os.path.exists(text) else cls(Path(text))

    def __str__(self) -> str:
        return str(self.path) if self.key is None else f"{self.path}:{self.key}"

    def files(self) -> list[Path]:
        """The file, or both halves of a BART pair."""
        return files_of(self.path) if self.path.exists() else list(bart.pair(self.path))

    def read(self, usual: Sequence[str] = (), decimal: str | None = None, *, sparse: bool = False) -> torch.Tensor:
        """The array, whose values must be finite. It is dense unless `sparse` allows otherwise."""
        tensor = arrays.load(self.path, self.key, decimal, usual)
        if tensor.is_sparse and not sparse:
            with reading(self.path):
                check_size(tensor.shape, tensor.element_size())
            tensor = tensor.to_dense()
        if not (tensor.values() if tensor.is_sparse else tensor).isfinite().all():
            raise ValueError(f"{self}: has NaN or infinite values")
        return tensor


def files_of(path: Path) -> list[Path]:
    return list(bart.pair(path)) if path.suffix.lower() in (".cfl", ".hdr") else [path]


def beside(output: Path, ending: str) -> Path:
    """`image.nii.gz` and `.report.json` give `image.report.json`."""
    return output.with_name(output.name[: len(output.name) - len(arrays.suffix_of(output))] + ending)


@dataclass(frozen=True)
class Outputs:
    """Where one result goes."""

    result: Path
    report: Path
    preview: Path | None

    @classmethod
    def plan(cls, result: Path, suffixes: Sequence[str], arguments: Namespace) -> "Outputs":
        check_suffix(result, suffixes, "-o")
        preview = None if arguments.no_preview else arguments.preview or beside(result, ".preview.png")
        if preview is not None:
            check_suffix(preview, [".png"], "--preview")
        return cls(result, arguments.report or beside(result, ".report.json"), preview)

    def files(self) -> list[Path]:
        return [*files_of(self.result), self.report, *([self.preview] if self.preview else [])]


def check_suffix(path: Path, suffixes: Sequence[str], flag: str) -> None:
    if arrays.suffix_of(path) not in suffixes:
        raise ValueError(f"{flag} is {str(path)!r}, but its name must end in {' or '.join(suffixes)}")


def identities(sources: Iterable[Source]) -> set[tuple[int, int]]:
    """What the files are, under whatever name or link."""
    return {_identity(path) for source in sources for path in source.files() if path.exists()}


def _identity(path: Path) -> tuple[int, int]:
    status = path.stat()
    return status.st_dev, status.st_ino


def prepare(outputs: Sequence[Path], inputs: set[tuple[int, int]]) -> None:
    """Make the outputs' folders, and find out before any work whether they can be written."""
    for number, path in enumerate(outputs):
        if path.exists() and _identity(path) in inputs:
            raise ValueError(f"{path}: is an input, and is never overwritten; choose another output")
        if path.exists() and not path.is_file():
            raise ValueError(f"{path}: exists, and is not a regular file")
        if path.resolve() in [other.resolve() for other in outputs[:number]]:
            raise ValueError(f"{path}: is named as two different outputs")
    for path in outputs:
        path.parent.mkdir(parents=True, exist_ok=True)
        if not os.access(path.parent, os.W_OK):
            raise ValueError(f"{path}: its folder cannot be written to")


def describe_items(solution: Solution, sigma: Any) -> list[Item]:
    """The report's entries for a flat batch. `sigma` is None where the problem has none."""
    statuses = [Status(code).name for code in solution.status.flatten().tolist()]
    names = ("gap", "residual_norm", "tau", "lam", "iterations", "n_products")
    columns = {name: getattr(solution, name).flatten().tolist() for name in names}
    sigmas = sigma.flatten().tolist() if isinstance(sigma, torch.Tensor) else [sigma] * len(statuses)
    return [
        {"status": status, "sigma": sigmas[n], **{name: column[n] for name, column in columns.items()}}
        for n, status in enumerate(statuses)
    ]


def write_json(path: Path, command: str, **fields: Any) -> None:
    """Write a report. JSON has no NaN or infinity, so they become null."""

    def strict(value: Any) -> Any:
        if isinstance(value, dict):
            return {name: strict(entry) for name, entry in value.items()}
        if isinstance(value, list | tuple):
            return [strict(entry) for entry in value]
        return None if isinstance(value, float) and not math.isfinite(value) else value

    report = {"format_version": REPORT_FORMAT, "command": command, "version": __version__, **fields}
    with atomic(path) as temporary:
        temporary.write_text(json.dumps(strict(report), indent=1, allow_nan=False, default=str) + "\n")


def write_report(outputs: Outputs, command: str, sources: Sequence[Source], items: list[Item], **fields: Any) -> None:
    converged = all(item["status"] == Status.CONVERGED.name for item in items)
    numbered = [{"index": index, **item} for index, item in enumerate(items)]
    write_json(
        outputs.report, command, inputs=sources, output=outputs.result, converged=converged, **fields, items=numbered
    )


def conclude(arguments: Namespace, result: Path, items: list[Item], note: str) -> int:
    """Say how a result came out, and return the exit status."""
    failed = [index for index, item in enumerate(items) if item["status"] != Status.CONVERGED.name]
    say(arguments, f"{result}: {len(items) - len(failed)} of {len(items)} converged; {note}")
    for name in sorted({items[index]["status"] for index in failed}):
        which = [str(index) for index in failed if items[index]["status"] == name]
        listing = ", ".join(which[:8]) + (", ..." if len(which) > 8 else "")
        reached = max(items[int(index)]["residual_norm"] for index in which)
        detail = f" ({reached:.4g}) with --sigma" if name == Status.INFEASIBLE.name else ""
        complain(f"{result}: {name} for item {listing}: {advice(Status[name], resumable=False)}{detail}", "warning")
    return UNCONVERGED if failed else DONE
