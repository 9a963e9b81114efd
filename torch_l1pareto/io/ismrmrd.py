"""Cartesian ISMRMRD: a list of readouts, each with a header that says where it belongs."""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from torch_l1pareto.io import hdf5
from torch_l1pareto.io.guard import Refusal, check_expansion, check_size
from torch_l1pareto.io.header import Encoding, parse_header
from torch_l1pareto.io.scan import Scan, centre
from torch_l1pareto.io.trial import BLOCK

if TYPE_CHECKING:
    from h5py import Dataset


def _flags(*numbers: int) -> np.uint64:
    return np.uint64(sum(1 << (number - 1) for number in numbers))


_NOISE, _CALIBRATION_ONLY, _ALSO_IMAGING, _REVERSED = _flags(19), _flags(20), _flags(21), _flags(22)
_NOT_IMAGE_DATA = _flags(19, 23, 24, *range(26, 32))
_BATCH = ("repetition", "set", "phase", "contrast", "slice")
_STEPS = ("kspace_encode_step_1", "kspace_encode_step_2")
_HEAD = ("active_channels", "number_of_samples", "discard_pre", "discard_post", "center_sample", "encoding_space_ref")
# What is kept of each readout's header, for as long as the file is open.
_ROW = np.dtype(
    [("number", "i8"), ("flags", "u8"), ("sample_time_us", "f4")] + [(n, "u2") for n in _HEAD + _STEPS + _BATCH]
)
_MAX_NOISE_READOUTS = 1024
_FEW_LINES = 8  # along a phase axis; maps from fewer give several times the error


class IsmrmrdScan(Scan):
    """Items have the axes `(coils, [z,] y, x)`, as the format's own images do: the readout is last."""

    def __init__(self, path: Path, xml: Dataset, records: Dataset, files: ExitStack) -> None:
        self._records = records
        if records.ndim != 1 or records.size == 0:
            raise Refusal("is empty: it holds no readouts")
        hdf5.check_variable_length(xml, records)
        rows = _index(records)
        lines = rows[rows["flags"] & _NOT_IMAGE_DATA == 0]
        if not _is_imaging(lines).any():
            raise Refusal("holds no imaging readouts, only noise, calibration or navigators")
        space, coils = (
            _commonest(lines[name][_is_imaging(lines)]) for name in ("encoding_space_ref", "active_channels")
        )
        header = parse_header(hdf5.read_text(xml), space)
        lines = lines[(lines["encoding_space_ref"] == space) & (lines["active_channels"] == coils)]
        if coils == 0 or not _is_imaging(lines).any():
            raise Refusal("holds no readouts with samples in them")
        grid = self._lay_out(lines, header)
        imaging = _is_imaging(lines)
        self._labels = [np.unique(lines[name][imaging]) for name in _BATCH]
        super().__init__(path, "ismrmrd", tuple(len(n) for n in self._labels if len(n) > 1), coils, grid, files)
        check_expansion(math.prod(self.shape) * 8, path.stat().st_size)
        self._lines, self._coils, self._separate = lines, coils, header.calibration in ("separate", "external")
        # Maps come from elsewhere if the lines for them have another contrast, or are spread over the repetitions.
        self._borrows_maps = (self._separate and not imaging.all()) or (
            len(self._labels[0]) > 1 and self._lacks_own_calibration(header)
        )
        self._describe_geometry(header)
        self.noise = self._noise(rows[(rows["flags"] & _NOISE != 0) & (rows["active_channels"] == coils)], header)

    def _lacks_own_calibration(self, header: Encoding) -> bool:
        """Whether some items have no calibration lines, or all have few, and other repetitions fill their centres."""
        lines = self._lines
        flagged = lines[lines["flags"] & (_CALIBRATION_ONLY | _ALSO_IMAGING) != 0]

        def count(rows: np.ndarray, *names: str) -> int:
            return len(np.unique(rows[list(names)]))

        if (calibrated := count(flagged, *_BATCH)) < len(self):
            return calibrated > 0 or header.calibration == "interleaved"
        few = count(flagged, *_BATCH, *_STEPS) < _FEW_LINES ** (self.ndim - 1) * calibrated
        for name, middle in zip(_STEPS, self._centres, strict=True):
            lines = lines[abs(lines[name].astype(np.int64) - middle + 0.5) < _FEW_LINES / 2]
        return few and count(lines, *_BATCH, *_STEPS) < len(self._labels[0]) * count(lines, *_BATCH[1:], *_STEPS)

    def _lay_out(self, lines: np.ndarray, header: Encoding) -> tuple[int, ...]:
        """Find the encoded grid, in the order x, y, z, and return the grid of an item."""
        first, last = _kept_samples(lines)
        if (last <= first).any():
            raise Refusal("has a readout with no samples left after its discards")
        spans = [(first - _echo(lines), last - 1 - _echo(lines))]
        self._centres = []
        for name, size, middle in zip(_STEPS, header.encoded[1:], header.centre, strict=True):
            steps = lines[name].astype(np.int64)
            flat = name == _STEPS[1] and steps.min() == steps.max()
            self._centres.append(int(steps[0]) if flat else middle or (size or int(steps.max()) + 1) // 2)
            spans.append((steps - self._centres[-1],) * 2)
        self._encoded = []
        for axis, (low, high), size in zip("xyz", spans, header.encoded, strict=True):
            needed = max(-2 * int(low.min()), 2 * int(high.max()) + 1)
            # A partial scan may state the size that it sampled. A wider grid has the same field of view.
            if size is not None and needed > 2 * size:
                raise Refusal(f"has samples far outside its encoded matrix: along {axis} they span {needed} of {size}")
            self._encoded.append(1 if axis == "z" and needed == 1 else max(needed, size or 0))
        self._shown = [
            min(n, round(recon * n / (size or n))) if recon else n
            for n, size, recon in zip(self._encoded, header.encoded, header.recon, strict=True)
        ]
        check_size((int(lines["active_channels"][0]), *self._encoded), 8, "one item")
        return (*(self._encoded[2:] if self._encoded[2] > 1 else ()), self._encoded[1], self._shown[0])

    def _describe_geometry(self, header: Encoding) -> None:
        self.image_shape = tuple(max(n, 1) for n in self._shown[: self.ndim][::-1])
        if None in header.field_of_view[:2]:
            return
        width, height, depth = ((size or 1.0) / n for size, n in zip(header.field_of_view, self._encoded, strict=True))
        lines = self._lines[_is_imaging(self._lines)]
        heads = [self._records[int(lines["number"][lines["slice"] == n][0])]["head"] for n in self._labels[-1]]
        positions = np.array([head["position"] for head in heads], np.float64)
        directions = np.array([heads[0][name] for name in ("phase_dir", "read_dir", "slice_dir")], np.float64)
        self.voxel_size = (depth, height, width)
        if not (np.isfinite(positions).all() and np.isfinite(directions).all()):
            return
        steps = directions * np.array([[height], [width], [depth]])
        if self.ndim == 2 and len(positions) > 1:
            steps[2] = positions[1] - positions[0]
            if not np.allclose(np.diff(positions, axis=0), steps[2], atol=0.01):  # not in order: no affine fits
                return
        if np.allclose(directions @ directions.T, np.eye(3), atol=1e-3) and abs(steps[2] @ directions[2]) > 1e-6:
            self.voxel_size = (float(np.linalg.norm(steps[2])), height, width)
            middle = np.array([n // 2 for n in (*self.image_shape[-2:], self.image_shape[0] * (self.ndim == 3))])
            patient = np.column_stack([steps.T, positions[0] - middle @ steps])
            self._affine = np.vstack([patient * [[-1], [-1], [1]], [0, 0, 0, 1]])  # DICOM's LPS to NIfTI's RAS

    def _noise(self, rows: np.ndarray, header: Encoding) -> Tensor | None:
        rows = rows[:_MAX_NOISE_READOUTS]
        if len(rows) == 0:
            return None
        lines = self._lines[_is_imaging(self._lines)]
        dwell = float(np.median(lines["sample_time_us"]))
        _, repeats = np.unique(lines[list(_BATCH + _STEPS)], return_counts=True)
        # Variance falls with the dwell time and with averaging; the receiver's filter lowers the noise scan's own.
        variance = float(np.mean(1 / repeats)) / header.noise_bandwidth
        ratios = [float(time) / dwell if time > 0 and dwell > 0 else 1.0 for time in rows["sample_time_us"]]
        with np.errstate(all="ignore"):
            scaled = [part * math.sqrt(variance * r) for (_, part), r in zip(self._samples(rows), ratios, strict=True)]
        noise = np.concatenate(scaled, axis=1)
        if noise.shape[1] <= self._coils or not np.isfinite(noise).all() or not noise.any(axis=1).all():
            if noise.any():  # a simulation without noise has a scan of zeros
                warnings.warn(f"{self._path}: the noise scan is too short or damaged, and is ignored", stacklevel=2)
            return None
        return torch.from_numpy(noise)

    def calibration(self, start: int = 0, stop: int | None = None) -> Tensor | None:
        return self._gather(self._reference, start, stop) if self._borrows_maps else None

    def _matching(self, index: int, names: tuple[str, ...]) -> np.ndarray:
        """The readouts that share the counters `names` with an item."""
        place = np.unravel_index(index, [len(labels) for labels in self._labels])
        wanted = {name: labels[n] for name, labels, n in zip(_BATCH, self._labels, place, strict=True)}
        lines = self._lines
        for name in reversed(names):
            lines = lines[lines[name] == wanted[name]]
        return lines

    def _item(self, index: int) -> np.ndarray:
        lines = self._matching(index, _BATCH)
        imaging = _is_imaging(lines)
        place = lines[_STEPS[0]].astype(np.int64) << 16 | lines[_STEPS[1]]
        # Calibration lines of the same sequence are measurements too, where no imaging line is.
        return self._assemble(lines[imaging | (~np.isin(place, place[imaging]) & (not self._separate))])

    def _reference(self, index: int) -> np.ndarray:
        if not self._separate:
            return self._assemble(self._matching(index, _BATCH[1:]))
        for names in (_BATCH, _BATCH[1:], _BATCH[-1:]):
            if not _is_imaging(lines := self._matching(index, names)).all():
                return self._assemble(lines[~_is_imaging(lines)])
        return self._item(index)

    def _samples(self, rows: np.ndarray) -> Iterator[tuple[np.void, np.ndarray]]:
        """Each readout with its samples `(coils, kept)`, in the order of rising frequency."""
        for start in range(0, len(rows), BLOCK):
            block = rows[start : start + BLOCK]
            data = self._records[block["number"]]["data"]
            for row, values, first, last in zip(block, data, *_kept_samples(block), strict=True):
                shape = (int(row["active_channels"]), int(row["number_of_samples"]))
                if values.size != 2 * math.prod(shape):
                    raise Refusal(
                        f"is damaged: readout {row['number']} claims {shape} samples, but has {values.size // 2}"
                    )
                samples = values.astype(np.float32, copy=False).view(np.complex64).reshape(shape)
                yield row, (samples[:, ::-1] if row["flags"] & _REVERSED else samples)[:, first:last]

    def _assemble(self, lines: np.ndarray) -> np.ndarray:
        """Put readouts on the grid, average repeats, and remove the readout's oversampling."""
        nx, ny, nz = self._encoded
        kspace = np.zeros((self._coils, nz, ny, nx), np.complex64)
        counts = np.zeros((nz, ny, nx), np.float32)
        starts = _kept_samples(lines)[0] - _echo(lines) + nx // 2
        for (row, samples), start in zip(self._samples(lines), starts, strict=True):
            y, z = (int(row[name]) - middle for name, middle in zip(_STEPS, self._centres, strict=True))
            place = (z + nz // 2, y + ny // 2, slice(start, start + samples.shape[1]))
            kspace[(slice(None), *place)] += samples
            counts[place] += 1
        kspace /= np.maximum(counts, 1)
        if (width := self._shown[0]) < nx:
            narrow = np.zeros((self._coils, nz, ny, width), np.complex64)
            taken = counts.any(axis=-1)
            for coil, target in zip(kspace, narrow, strict=True):
                profile = np.fft.fftshift(np.fft.ifft(np.fft.ifftshift(coil[taken], -1), norm="ortho"), -1)
                profile = np.fft.ifftshift(profile[:, centre(nx, width)], -1)
                target[taken] = np.fft.fftshift(np.fft.fft(profile, norm="ortho"), -1)
            # The crop smears a partial echo over the part that was never measured.
            nearest = np.rint((np.arange(width) - width // 2) * nx / width).astype(int) + nx // 2
            kspace = narrow * (counts[..., nearest.clip(0, nx - 1)] > 0)
        return kspace if self.ndim == 3 else kspace[:, 0]


def _index(records: Dataset) -> np.ndarray:
    """The useful fields of every readout's header."""
    check_size(records.shape, _ROW.itemsize, "the index of readouts")
    rows = np.empty(len(records), _ROW)
    rows["number"] = np.arange(len(rows))
    for start in range(0, len(rows), BLOCK):
        # Asked for the headers alone, HDF5 reads the samples all the same, and never frees them.
        heads = records[start : start + BLOCK]["head"]
        for name in ("flags", "sample_time_us", *_HEAD, *_STEPS, *_BATCH):
            rows[name][start : start + BLOCK] = (heads["idx"] if name in _STEPS + _BATCH else heads)[name]
    return rows


def _commonest(values: np.ndarray) -> int:
    return int(np.bincount(values).argmax())


def _is_imaging(lines: np.ndarray) -> np.ndarray:
    return lines["flags"] & (_CALIBRATION_ONLY | _ALSO_IMAGING) != _CALIBRATION_ONLY


def _kept_samples(lines: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The range of samples that survives the discards, once a reversed readout has been turned round."""
    backwards = lines["flags"] & _REVERSED != 0
    before, after = lines["discard_pre"].astype(np.int64), lines["discard_post"].astype(np.int64)
    return np.where(backwards, after, before), lines["number_of_samples"] - np.where(backwards, before, after)


def _echo(lines: np.ndarray) -> np.ndarray:
    """The sample at the centre of k-space. Writers that leave it at zero mean the middle."""
    first, last = _kept_samples(lines)
    return np.where(lines["center_sample"] > 0, lines["center_sample"], (first + last) // 2)
