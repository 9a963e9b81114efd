"""`l1pareto mri`: which files to reconstruct, and which process does what."""

import os
import sys
from argparse import Namespace
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import torch
from tqdm import tqdm

from torch_l1pareto import distributed
from torch_l1pareto.cli import common
from torch_l1pareto.cli.common import Outputs, Source
from torch_l1pareto.cli.mri_job import Job, Plan, side_inputs
from torch_l1pareto.cli.parser import MRI_FORMATS
from torch_l1pareto.distributed import _gather
from torch_l1pareto.io import arrays
from torch_l1pareto.io.detect import detect
from torch_l1pareto.io.guard import FileError, Refusal

_SUFFIXES = [f".{name}" for name in MRI_FORMATS]
_KSPACE_SUFFIXES = (".h5", ".hdf5", ".mrd", ".ismrmrd", ".cfl", ".hdr", ".npy", ".npz", ".mat")


def run(arguments: Namespace) -> int:
    """Work in rounds of one file for each process. A process plans and writes its own file, and all share the items."""
    device = distributed.init(arguments.device)
    rank, processes = distributed.rank(), distributed.world_size()
    # One process lists the files, so that all work from one list however the folders change meanwhile.
    jobs, summary = _gather(_attempt(_list_jobs, arguments) if rank == 0 else None)[0] or ([], None)
    inputs = common.identities([*(job.source for job in jobs), *side_inputs(arguments)])
    outcomes: list[dict[str, Any]] = []
    for first in range(0, len(jobs), processes):
        round_: list[Job] = jobs[first : first + processes]
        own = round_[rank] if rank < len(round_) else None
        plans = _gather(own and _guard(own, own.plan, inputs))
        errors = _gather(_work(round_, plans, device, arguments))
        outcome = own and _finish(own, plans[rank], next((e[rank] for e in errors if rank in e), None))
        outcomes += filter(None, _gather(outcome))
    if summary and rank == 0:
        converged = all(outcome["exit_status"] == common.DONE for outcome in outcomes)
        common.write_json(summary, "mri", converged=converged, files=outcomes)
    _gather(None)  # torchrun kills every process as soon as one exits with a failure
    return max((outcome["exit_status"] for outcome in outcomes), default=common.REFUSED)


def _attempt(action: Callable[..., Any], *arguments: Any) -> Any:
    try:
        return action(*arguments)
    except common.BAD_INPUT as error:
        return common.complain(error)


def _guard(job: Job, action: Callable[..., Any], *arguments: Any) -> Any:
    """The result of a step, or its error as a string: a bad file must not stop the others, nor keep them waiting."""
    try:
        return action(*arguments)
    except (*common.BAD_INPUT, RuntimeError) as error:  # as torch reports a failed allocation or factorisation
        cause = common.describe(error)
        return (
            cause
            if isinstance(error, FileError | OSError) or cause.startswith(f"{job.source}:")
            else f"{job.source}: {cause}"
        )


def _work(jobs: list[Job], plans: list[Any], device: torch.device, arguments: Namespace) -> dict[int, str]:
    """Reconstruct this process's share of a round's items. Returns the errors by the file's place in the round."""
    pending = [(place, item) for place, plan in enumerate(plans) if isinstance(plan, Plan) for item in plan.pending]
    share = pending[distributed.shard(len(pending))]
    errors = {}
    hidden = not (common.shows_progress(arguments) and distributed.rank() == 0 and share)
    with tqdm(total=len(share), unit="item", leave=False, disable=hidden, file=sys.stderr) as bar:
        for place, job in enumerate(jobs):
            if items := [item for owner, item in share if owner == place]:
                bar.set_description(job.source.path.name)
                if error := _guard(job, job.work, plans[place], items, device, bar.update):
                    errors[place] = error
    return errors


def _finish(job: Job, plan: Plan | str, error: str | None) -> dict[str, Any]:
    outcome = plan if isinstance(plan, str) else error or _guard(job, job.finish, plan)
    if isinstance(outcome, str):
        common.complain(outcome)
        job.tidy()
        return {"input": job.source, "output": None, "exit_status": common.REFUSED, "error": outcome}
    return {"input": job.source, "output": job.outputs.result, "exit_status": outcome, "error": None}


def _list_jobs(arguments: Namespace) -> tuple[list[Job], Path | None]:
    """A job for each input file, and where a folder's summary goes."""
    named = [Source.parse(text) for text in arguments.inputs]
    output = Path(arguments.output)
    to_folder = output.is_dir() or arguments.output.endswith(("/", os.sep)) or (arguments.format and not output.suffix)
    several = len(named) > 1 or named[0].path.is_dir()
    if not (several or to_folder):
        if not output.suffix and any(path.suffix == ".cfl" and path.exists() for path in named[0].files()):
            output = output.with_suffix(".cfl")  # BART's users name a pair without one
        if arguments.format and arrays.suffix_of(output) != f".{arguments.format}":
            raise ValueError(f"--format is {arguments.format}, but -o is {str(output)!r}; a file's own name decides")
        return [Job(named[0], Outputs.plan(output, _SUFFIXES, arguments), arguments)], None
    if not output.is_dir() and (output.exists() or arrays.suffix_of(output) in _SUFFIXES):
        raise ValueError(f"-o is {str(output)!r}, but several inputs need a folder; --format sets the files' format")
    if arguments.preview:
        raise ValueError("--preview names one picture, but in a folder each result gets its own")
    shared = any(source.path.resolve() == output.resolve() for source in named)
    if shared and f".{arguments.format}" in _KSPACE_SUFFIXES:
        raise ValueError(f"-o is the input folder, where a rerun would take .{arguments.format} images for k-space")
    seen = common.identities(side_inputs(arguments))
    sources = []
    for source in named:
        for found in _scans_in(source.path) if source.path.is_dir() else [source]:
            files = common.identities([found])
            if found.key or not files & seen:
                sources.append(found)
            seen |= files
    if not sources:
        raise ValueError(f"{named[0]}: holds no k-space files")
    summary = arguments.report or output / "summary.json"
    each = Namespace(**{**vars(arguments), "report": None})
    results = [output / f"{name}.{arguments.format or 'nii.gz'}" for name in _distinct_names(sources)]
    common.prepare([summary], seen)
    return [Job(s, Outputs.plan(r, _SUFFIXES, each), arguments) for s, r in zip(sources, results, strict=True)], summary


def _scans_in(folder: Path) -> list[Source]:
    """The files that hold arrays, or are named as if they did, so that a damaged one is reported."""

    def wanted(path: Path) -> bool:
        if path.suffix.lower() in _KSPACE_SUFFIXES:
            return True
        with suppress(Refusal, OSError):
            return detect(path)[0] in ("npy", "hdf5", "mat5", "mat73")
        return False

    return [Source(p) for p in sorted(folder.iterdir()) if not (p.name.startswith(".") or p.is_dir()) and wanted(p)]


def _distinct_names(sources: list[Source]) -> list[str]:
    """Each input's stem, lengthened by its suffix, its variable or its folder where stems would clash."""
    names = [source.path.stem for source in sources]
    for lengthen in (
        lambda source: source.path.name + (f".{source.key}".replace("/", "_") if source.key else ""),
        lambda source: f"{source.path.resolve().parent.name}_{source.path.name}",
    ):
        counts = Counter(name.casefold() for name in names)
        names = [lengthen(s) if counts[n.casefold()] > 1 else n for s, n in zip(sources, names, strict=True)]
    name, count = Counter(name.casefold() for name in names).most_common(1)[0]
    if count > 1:
        raise ValueError(f"several inputs would be written as {name!r}; give them different output folders")
    return names
