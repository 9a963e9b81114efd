"""One file of `l1pareto mri`: reconstructed in chunks, each item saved as it finishes, then written as a whole."""

import hashlib
import json
import math
import os
import re
import shutil
import time
import warnings
from argparse import Namespace
from collections.abc import Callable
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from zipfile import BadZipFile

import numpy as np
import torch

from torch_l1pareto import __version__, io, mri
from torch_l1pareto.cli import common, pictures
from torch_l1pareto.cli.common import Outputs, Source
from torch_l1pareto.cli.mri_inputs import check_direction, open_maps, read_mask
from torch_l1pareto.distributed import _runs
from torch_l1pareto.io import arrays, images
from torch_l1pareto.io.guard import atomic, describe_bytes
from torch_l1pareto.io.stored import Stack
from torch_l1pareto.linop.runs import RECYCLED

_OPTIONS = ("axes", "mask", "maps", "sigma", "coils", "prior", "tol", "max_iter")  # all that can change an image
_CPU_BUDGET = 2**31
# A CPU gains nothing from larger chunks, and small ones lose little when a job is killed.
_CPU_CHUNK = 4


def side_inputs(arguments: Namespace) -> list[Source]:
    return [Source.parse(text) for text in (arguments.mask, arguments.maps) if text]


@dataclass(frozen=True)
class Plan:
    """What is left to do for a file."""

    fingerprint: str
    pending: list[int]
    started: float
    up_to_date: bool = False


@dataclass(frozen=True)
class Job:
    source: Source
    outputs: Outputs
    arguments: Namespace

    @property
    def _parts(self) -> Path:
        return self.outputs.result.with_name(f".{self.outputs.result.name}.parts")

    def _part(self, fingerprint: str, index: int) -> Path:
        return self._parts / f"{fingerprint[:16]}-{index}.npz"

    def _open(self, source: Source) -> io.Scan:
        return io.open_kspace(source.path, axes=self.arguments.axes, key=source.key)

    def plan(self, inputs: set[tuple[int, int]]) -> Plan:
        """Check the file, and find what an earlier run with the same content and options has finished."""
        started = time.time()
        with self._open(self.source) as scan:
            check_direction(read_mask(self.arguments.mask, scan), scan)
            common.prepare(self.outputs.files(), inputs)
            settings = [__version__, self.source.key, [getattr(self.arguments, name) for name in _OPTIONS]]
            fingerprint = _digest([p for s in (self.source, *side_inputs(self.arguments)) for p in s.files()], settings)
            if self.arguments.restart:
                shutil.rmtree(self._parts, ignore_errors=True)
            elif self._earlier_report(fingerprint):
                return Plan(fingerprint, [], started, up_to_date=True)
            self._parts.mkdir(exist_ok=True)
            pending = [index for index in range(len(scan)) if not self._part(fingerprint, index).exists()]
            *batch, coils = scan.shape[: -scan.ndim]
            layout = (
                f"{' x '.join(map(str, batch)) or 1} {'slice' if scan.ndim == 2 else 'volume'}(s), {coils} coil(s), "
            )
            layout += " x ".join(map(str, scan.shape[-scan.ndim :]))
            layout += f" (as with --axes {scan._axes})" if scan._axes else f" ({scan.format})"
            resumed = f"; resuming with {len(scan) - len(pending)} done" if len(pending) < len(scan) else ""
            common.say(self.arguments, f"{self.source}: {layout}{resumed}")
            return Plan(fingerprint, pending, started)

    def _earlier_report(self, fingerprint: str) -> dict[str, Any] | None:
        """The report of a finished run, if the result is still the one that it wrote."""
        with suppress(OSError, ValueError, LookupError, TypeError):
            report = json.loads(self.outputs.report.read_text())
            whole = all(path.exists() for path in self.outputs.files())
            if whole and report["fingerprint"] == _digest(common.files_of(self.outputs.result), fingerprint):
                return report
        return None

    def work(self, plan: Plan, items: list[int], device: torch.device, advance: Callable[[int], Any]) -> None:
        """Reconstruct some items, and save each."""
        with ExitStack() as files:
            with warnings.catch_warnings(action="ignore"):  # `plan` has shown them
                scan = files.enter_context(self._open(self.source))
                mask = read_mask(self.arguments.mask, scan)
            maps = self.arguments.maps and files.enter_context(
                open_maps(self.arguments.maps, self.arguments.axes, scan)
            )
            for start, stop in _runs(items, self._chunk_size(scan, device)):
                given = {
                    "mask": mask if mask is None or len(mask) == 1 else mask[start:stop],
                    "maps": (maps.read(start, stop) if len(maps) > 1 else maps.read()) if maps else None,
                }
                caught: list[str] = []
                with common.warnings_to(caught.append):
                    pixels, entries = self._reconstruct(scan, start, stop, given, device)
                notes = [_renumber(note, start) for note in caught]
                for index, image, entry in zip(range(start, stop), pixels, entries, strict=True):
                    with atomic(self._part(plan.fingerprint, index)) as temporary, temporary.open("wb") as stream:
                        np.savez(stream, image=image, entry=json.dumps(entry), notes=json.dumps(notes))
                advance(stop - start)

    def _reconstruct(
        self, scan: io.Scan, start: int, stop: int, given: dict[str, Any], device: torch.device
    ) -> tuple[np.ndarray, list[common.Item]]:
        options = {name: tensor.to(device) for name, tensor in given.items() if tensor is not None}
        if "maps" not in options and (reference := scan.calibration(start, stop)) is not None:
            options["maps"] = mri.espirit(reference.to(device), ndim=scan.ndim)
        options |= {
            name: value for name in ("sigma", "coils", "prior") if (value := getattr(self.arguments, name)) is not None
        }
        options |= common.solver_options(self.arguments)
        kspace = scan.read(start, stop).to(device)
        try:
            result = mri.reconstruct(kspace, ndim=scan.ndim, noise=scan.noise, **options)
        except ValueError as error:
            raise ValueError(_renumber(str(error), start).replace("pass maps", "pass --maps")) from error
        return scan.crop(result.image).cpu().numpy(), common.describe_items(result.solution, result.sigma)

    def _chunk_size(self, scan: io.Scan, device: torch.device) -> int:
        on_gpu = device.type == "cuda"
        budget = self.arguments.memory or (torch.cuda.mem_get_info(device)[0] / 2 if on_gpu else _CPU_BUDGET)
        need = _item_bytes(scan, self.arguments.coils)
        cost = f"one item needs about {describe_bytes(need)}"
        ram = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") if hasattr(os, "sysconf") else math.inf
        if need > ram and not on_gpu:
            raise ValueError(f"is too large: {cost}, over this machine's {describe_bytes(ram)}; --coils lowers that")
        if need > budget:
            excess = f"{cost}, over the --memory budget of {describe_bytes(budget)}"
            warnings.warn(f"{self.source}: {excess}; working on one at a time", stacklevel=1)
        fitting = max(int(budget // need), 1)
        recycled = max(RECYCLED // (8 * math.prod(scan.shape[len(scan.batch_shape) :])), 1)
        return min(fitting, _CPU_CHUNK, recycled) if device.type == "cpu" else fitting

    def finish(self, plan: Plan) -> int:
        """Write the result, the preview and last the report, which marks the file as done. Returns the exit status."""
        result = self.outputs.result
        if plan.up_to_date and (report := self._earlier_report(plan.fingerprint)):
            shutil.rmtree(self._parts, ignore_errors=True)
            return common.conclude(self.arguments, result, report["items"], "up to date (--restart does it again)")

        def load(index: int, name: str = "image") -> np.ndarray:
            path = self._part(plan.fingerprint, index)
            if not path.exists():
                raise ValueError(f"item {index} is missing from {self._parts}; all processes must see one file system")
            try:
                with path.open("rb") as stream, np.load(stream) as part:
                    return part[name]
            except (BadZipFile, EOFError, KeyError, ValueError):
                path.unlink()
                raise ValueError(f"the saved item {index} was damaged; run the command again to redo it") from None

        with warnings.catch_warnings(action="ignore"), self._open(self.source) as scan:
            stack = Stack(scan.batch_shape, scan.image_shape, load(0).dtype, load)
        items = [json.loads(load(index, "entry").item()) for index in range(len(scan))]
        notes = list(dict.fromkeys(note for n in range(len(scan)) for note in json.loads(load(n, "notes").item())))
        if not any(item["residual_norm"] or item["tau"] for item in items) and not any(map(np.any, stack)):
            shutil.rmtree(self._parts)
            raise ValueError("is empty: every sample is zero, or masked")
        _write(result, stack, scan)
        if self.outputs.preview:
            pictures.preview_slices(self.outputs.preview, stack.magnitude())
        fingerprint = _digest(common.files_of(result), plan.fingerprint)
        sources = [self.source, *side_inputs(self.arguments)]
        common.write_report(
            self.outputs, "mri", sources, items, shape=stack.shape, warnings=notes, fingerprint=fingerprint
        )
        shutil.rmtree(self._parts)
        for note in notes[:3] + ([f"{len(notes) - 3} more warnings are in the report"] if len(notes) > 3 else []):
            common.complain(f"{self.source}: {note}", "warning")
        return common.conclude(self.arguments, result, items, f"{time.time() - plan.started:.1f} s")

    def tidy(self) -> None:
        """After a failure, leave the folder of finished items only if it has any."""
        with suppress(OSError):
            self._parts.rmdir()


def _digest(paths: list[Path], settings: Any) -> str:
    """Content, not dates: a copy is the same file, and an edit that keeps size and date is not."""
    digest = hashlib.sha256(json.dumps(settings).encode())
    for path in paths:
        with path.open("rb") as stream:
            digest.update(hashlib.file_digest(stream, "sha256").digest())
    return digest.hexdigest()


def _renumber(message: str, start: int) -> str:
    """Name an item by its place in the file, not in its chunk."""
    return re.sub(r"kspace\[(\d+)\]", lambda match: f"item {start + int(match[1])}", message)


def _item_bytes(scan: io.Scan, compressed: int | None) -> int:
    """Working memory for one item, as measured: copies of the k-space, of its compressed form, and of the bands."""
    coils, bands = scan.shape[-scan.ndim - 1], 10 if scan.ndim == 2 else 15
    return 8 * math.prod(scan.shape[-scan.ndim :]) * (5 * coils + 13 * min(coils, compressed or coils) + 10 * bands)


def _write(path: Path, stack: Stack, scan: io.Scan) -> None:
    """Formats for viewing get the magnitude; formats for computing keep the phase."""
    suffix = arrays.suffix_of(path)
    if suffix in images.SUFFIXES:
        white = max(float(np.nanmax(np.abs(item))) for item in stack) or 1.0
        dtype = images.WORD if suffix == ".png" else images.FLOAT
        images.write_pictures(path, stack.magnitude(), dtype, colour=False, white=white)
        return
    arrays.write_stack(
        path,
        stack.magnitude() if suffix.startswith(".nii") else stack,
        key="image",
        voxel_size=scan.voxel_size or (1, 1, 1),
        affine=scan._affine,
        bart_axes=scan._bart_axes,
    )
