"""Text as editors and spreadsheets save it, and Matrix Market."""

import codecs
import gzip
import io
import re
from pathlib import Path
from typing import Any

from torch_l1pareto.io.guard import Refusal, byte_limit, check_expansion, check_size, describe_bytes

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),  # before UTF-16, whose mark begins it
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x19\x1b-\x1f]")
# Parsed text takes many times its length in memory.
_TEXT_SHARE = 16


def decode(data: bytes) -> str:
    """Text with plain newlines. Numbers are the same in every legacy code page, so any of them will do."""
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    start = data[:64]
    if encoding is None and len(start) >= 4 and start.count(0) * 5 >= len(start) * 2:
        encoding = "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    try:
        text = data.decode(encoding or "utf-8", "replace" if encoding else "strict")
    except UnicodeDecodeError:
        text = data.decode("cp1252", "replace")
    return text.replace("\ufeff", "").replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")


def looks_like_text(head: bytes) -> bool:
    text = decode(head)
    return not _CONTROL.search(text) and sum(letter.isascii() for letter in text) * 2 >= len(text)


def read_text(path: Path, compressed: bool) -> str:
    limit = byte_limit() // _TEXT_SHARE
    too_large = Refusal(f"is too large: the limit for text is {describe_bytes(limit)}; save the array as .npy or .npz")
    if path.stat().st_size > limit:
        raise too_large
    data = bytearray()
    with gzip.open(path) if compressed else path.open("rb") as stream:
        while block := stream.read(2**22):
            if not data and not looks_like_text(block[:8192]):
                raise Refusal("is compressed, and not text; unpack it first")
            data += block
            check_expansion(len(data) * _TEXT_SHARE, path.stat().st_size * _TEXT_SHARE)
            if len(data) > limit:
                raise too_large
    text = decode(bytes(data))
    if _CONTROL.search(text):
        raise Refusal("is damaged: it starts as text and goes on as binary data")
    return text


def is_matrix_market(text: str) -> bool:
    return text[:1024].lstrip().lower().startswith(("%%matrixmarket", "%matrixmarket"))


def parse_matrix_market(text: str) -> Any:
    """A NumPy array or a SciPy sparse matrix."""
    import scipy.io

    banner, _, rest = text.lstrip().partition("\n")
    kinds = banner.lower().split()[1:]
    body = re.sub(r"(?m)^[^\S\n]*(%.*)?(\n|\Z)", "", rest)
    body = body.replace("\u2212", "-").replace("\xa0", " ").replace("D", "e").replace("d", "e")  # Fortran's 1.0D+00
    sizes, _, entries = body.partition("\n")
    # SciPy's parser stops at the first character that it does not know, so that 1,5 would be read as 1.
    whole = r"[+-]?\d++"
    number = whole if "integer" in kinds else r"[+-]?(?:(?:\d++\.?\d*+|\.\d++)(?:[eE][+-]?\d++)?|(?i:nan|inf))"
    indices = 2 * ("coordinate" in kinds)
    values = 0 if "pattern" in kinds else 2 if "complex" in kinds else 1
    entry = r"[ \t]++".join([whole] * indices + [number] * values)
    if bad := re.search(rf"(?ma)^(?![ \t]*+{entry}[ \t]*+$).+", entries):
        raise Refusal(f"has the entry {bad[0][:60]!r}, which does not fit its first line, {banner[:80]!r}")
    data = f"%%MatrixMarket {' '.join(kinds)}\n{sizes}\n{entries.rstrip()}\n".encode("ascii", "replace")
    data = data.replace(b" +", b" ").replace(b"\t+", b" ").replace(b"\n+", b"\n")
    rows, columns, count, layout, _, symmetry = scipy.io.mminfo(io.BytesIO(data))
    if min(rows, columns) < 1 or (symmetry != "general" and rows != columns):
        raise Refusal(f"has a damaged header: a {symmetry} matrix cannot have the shape {(rows, columns)}")
    check_size((max(rows, columns),) if indices else (rows, columns), 16)
    if layout == "array":
        below = rows * (rows - 1) // 2
        count = rows * columns if symmetry == "general" else below + rows * (symmetry != "skew-symmetric")
    if count != (held := len(entries.splitlines())):
        raise Refusal(f"is truncated or damaged: its header claims {count} entries, but it holds {held}")
    return scipy.io.mmread(io.BytesIO(data), spmatrix=False)
