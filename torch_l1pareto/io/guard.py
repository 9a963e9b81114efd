"""What every reader and writer shares: one error, the size limits, and atomic output."""

import math
import os
import secrets
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

PathLike = str | os.PathLike[str]

MAX_PIXELS = 2**27
_LIMIT_VARIABLE = "L1PARETO_MAX_GIB"
_DEFAULT_GIB = 4
# Undersampled k-space compresses by its acceleration, far less than this; a run of zeros compresses by 1000.
_MAX_EXPANSION = 200
_FREE_EXPANSION_BYTES = 2**28


class FileError(ValueError):
    """A file cannot be used. The message is one line, which names the file and the cause."""


class Refusal(Exception):
    """A cause, raised by code that need not know the file's name; `reading` adds it."""


@contextmanager
def reading(path: PathLike) -> Iterator[None]:
    """Turn whatever goes wrong while decoding `path` into a `FileError`."""
    try:
        yield
    except (FileError, FileNotFoundError, PermissionError):
        raise
    except Exception as error:  # the decoding libraries raise nearly every built-in type on damaged input
        cause = " ".join(str(error).split()) or type(error).__name__
        if isinstance(error, MemoryError):
            cause = "does not fit in memory"
        elif not isinstance(error, Refusal):
            cause = f"is damaged or truncated ({cause[:200]})"
        raise FileError(f"{os.fspath(path)}: {cause}") from error


def describe_bytes(count: float) -> str:
    """A size as people write it."""
    for unit in ("bytes", "KiB", "MiB", "GiB"):
        if count < 1024:
            return f"{count:.4g} {unit}"
        count /= 1024
    return f"{count:.4g} TiB"


def byte_limit() -> int:
    """The most that one array may take in memory."""
    text = os.environ.get(_LIMIT_VARIABLE) or _DEFAULT_GIB
    try:
        return int(float(text) * 2**30)
    except (ValueError, OverflowError):
        raise Refusal(f"{_LIMIT_VARIABLE} is {text!r}, but must be a number of GiB") from None


def check_size(shape: Sequence[int], itemsize: int, what: str = "an array") -> int:
    """Refuse an array that is too large to load, before allocating it. Returns its size in bytes."""
    size = math.prod(int(n) for n in shape) * itemsize
    if size > byte_limit():
        raise Refusal(
            f"is too large: {what} of shape {tuple(int(n) for n in shape)} takes {describe_bytes(size)}, over the "
            f"limit of {describe_bytes(byte_limit())} (set {_LIMIT_VARIABLE} to raise it)"
        )
    return size


def check_expansion(size: int, stored: int) -> None:
    """Refuse a decompression bomb, or a header that claims data which was never stored."""
    allowed = max(_FREE_EXPANSION_BYTES, _MAX_EXPANSION * stored)
    if size > allowed and not (os.environ.get(_LIMIT_VARIABLE) and size <= byte_limit()):
        raise Refusal(
            f"is too large: it claims {describe_bytes(size)} but stores {describe_bytes(stored)}, and the limit is "
            f"{_MAX_EXPANSION} times what is stored (if the file is sound, set {_LIMIT_VARIABLE} to its size)"
        )


def check_pixels(shape: tuple[int, ...], channels: int, path: Path) -> None:
    """Refuse a picture that is empty, or too large for the limits or for its file."""
    if not 0 < math.prod(shape) <= MAX_PIXELS:
        raise Refusal(f"has {' x '.join(map(str, shape))} pixels, and the limit is 1 to {MAX_PIXELS:,}")
    check_expansion(check_size((*shape, channels), 4, "an image"), 4 * path.stat().st_size)


@contextmanager
def atomic(path: PathLike) -> Iterator[Path]:
    """Yield a temporary path that replaces `path` if the block succeeds, and vanishes if not."""
    target = Path(path)
    if not target.parent.is_dir():
        raise FileError(f"{target}: the folder {target.parent} does not exist")
    if target.exists() and not target.is_file():
        raise FileError(f"{target}: exists, and is not a regular file")
    temporary = target.with_name(f".{target.name[:100]}.{secrets.token_hex(4)}.tmp")
    try:
        yield temporary
        with temporary.open("rb+") as stream:
            os.fsync(stream.fileno())  # or a power cut could leave the new name on an empty file
        os.replace(temporary, target)
    finally:
        temporary.unlink(missing_ok=True)
