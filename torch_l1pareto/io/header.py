"""The XML header of ISMRMRD, which fastMRI files carry too."""

import math
from dataclasses import dataclass
from typing import Any

from torch_l1pareto.io.guard import Refusal
from torch_l1pareto.io.text import decode

_MAX_BYTES = 2**24


@dataclass(frozen=True)
class Encoding:
    """One encoding space. Sizes are in the order x (readout), y, z; what the header leaves out is None."""

    encoded: tuple[int | None, ...]
    recon: tuple[int | None, ...]
    field_of_view: tuple[float | None, ...]
    centre: tuple[int | None, ...]  # of the line index in y and in z
    last_line: int | None
    calibration: str
    noise_bandwidth: float


def parse_header(xml: bytes, space: int = 0) -> Encoding:
    """The encoding space number `space`, which must be Cartesian."""
    from defusedxml import DefusedXmlException, ElementTree

    if len(xml) > _MAX_BYTES:
        raise Refusal(f"has an XML header of {len(xml):,} bytes, over the limit of {_MAX_BYTES:,}")
    try:
        root = ElementTree.fromstring(_as_text(xml))
    except DefusedXmlException:
        raise Refusal("declares XML entities in its header, which are never expanded") from None
    except ElementTree.ParseError as error:
        raise Refusal(f"has a damaged XML header ({error})") from None
    encodings = root.findall("{*}encoding")
    if space >= len(encodings):
        raise Refusal(f"has no encoding number {space} in its XML header")
    encoding = encodings[space]
    trajectory = _text(encoding, "trajectory") or "cartesian"
    if trajectory.lower() != "cartesian":
        raise Refusal(f"has a {trajectory[:40]!r} trajectory; only Cartesian k-space is read")
    limits = [f"encodingLimits/kspace_encoding_step_{n}" for n in (1, 2)]
    return Encoding(
        encoded=tuple(_whole(encoding, f"encodedSpace/matrixSize/{axis}") or None for axis in "xyz"),
        recon=tuple(_whole(encoding, f"reconSpace/matrixSize/{axis}") or None for axis in "xyz"),
        field_of_view=tuple(_number(encoding, f"encodedSpace/fieldOfView_mm/{axis}") or None for axis in "xyz"),
        # Some writers leave the limits at zero.
        centre=tuple(_whole(encoding, f"{limit}/center") or None for limit in limits),
        last_line=_whole(encoding, f"{limits[0]}/maximum") or None,
        calibration=_text(encoding, "parallelImaging/calibrationMode").lower(),
        noise_bandwidth=_number(root, "acquisitionSystemInformation/relativeReceiverNoiseBandwidth") or 1.0,
    )


def _as_text(xml: bytes) -> str:
    """Only numbers and keywords are read, so a patient's name in the wrong encoding must not stop the parser."""
    return decode(xml).strip("\0 \t\n")


def _text(element: Any, path: str) -> str:
    return (element.findtext("/".join("{*}" + name for name in path.split("/"))) or "").strip()


def _number(element: Any, path: str) -> float | None:
    if not (text := _text(element, path)):
        return None
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if not 0 <= value < 2**31:
        raise Refusal(f"has {text[:40]!r} as {path} in its XML header, where a size should be")
    return value


def _whole(element: Any, path: str) -> int | None:
    value = _number(element, path)
    return None if value is None else round(value)
