"""Tables of numbers in text, as spreadsheets, pandas, R, MATLAB and NumPy save them."""

import csv
import re
import warnings
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from torch_l1pareto.io.guard import Refusal

Row = tuple[int, list[str]]  # the line's number, and its cells

_SETTLE = "say which with decimal='.' or ',' (on the command line, --decimal)"
_PLAIN = str.maketrans({"\u2212": "-", "\u2013": "-", "\xa0": " ", "\u202f": " ", "\u2009": " ", "\u2019": "'"})
_NUMERIC = re.compile(r"[(+\- ]*+(?:[.,]?\d[\d.,' eE+\-]*+[ij]?\)?%?|(?i:nan|inf|infinity))")
_MISSING = re.compile(r"#[A-Z/0]+[!?]?|(?i:n/?a|null|none)")
_GROUPED = {
    mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}(?:[{other}' ]\d{{3}})+(?:[{mark}]\d*)?") for mark, other in (".,", ",.")
}


def parse_table(text: str, decimal: str | None) -> np.ndarray:
    """The numbers of a table, less its title, header, row labels, and empty rows and columns."""
    lines = text.translate(_PLAIN).split("\n")
    delimiter = _delimiter(lines, decimal)
    rows = _strip_labels(_split(lines, delimiter))
    if decimal is None:
        decimal = _decimal_mark((cell for _, cells in rows for cell in cells), delimiter)
    values = []
    for line, cells in rows:
        try:
            if decimal != "." or "_" in "".join(cells):  # Python would take 1_0 for ten
                raise ValueError
            values.append(np.array(cells, dtype=np.float64))
        except ValueError:
            values.append(np.array([_number(cell, decimal, line) for cell in cells]))
    first = rows[0][1]
    counts = len(rows) > 1 and first == [str(n) for n in range(len(first))]
    if counts and (any("." in cell for cell in rows[1][1]) or len(first) - 1 > max(np.abs(values[1:]).max(), 3)):
        warnings.warn("the first row counts 0, 1, 2...: it is read as data; if it is a header, remove it", stacklevel=2)
    return np.stack(values)


def _delimiter(lines: list[str], decimal: str | None) -> str:
    """The character between cells; a space stands for any run of blanks, and a newline for a single column."""
    if declared := re.fullmatch(r'"?sep=(.)"?\s*', lines[0], re.IGNORECASE):
        return declared[1]
    # Titles and headers may hold any character, so lines that start with a number have the first say.
    numeric = [line.strip() for line in lines if re.search(r"\d", line)]
    numeric = [line for line in numeric if line[0] not in "#%"]
    numeric = [line for line in numeric if not line.lstrip('"')[:1].isalpha()] or numeric[len(numeric) // 2 :]
    sample = [re.sub(r'"[^"]*"', "q", line) for line in numeric[-100:]]
    for candidate in ";\t|":
        if any(candidate in line for line in sample) and not (candidate == "\t" and ",\t" in sample[0]):
            return candidate
    if decimal == "," or not any("," in line for line in sample):
        return "," if any('",' in line for line in numeric[-1:]) else " "
    if all(re.fullmatch(r"[+-]?\d+(,\d+)?([eE][+-]?\d+)?", line) for line in sample) and decimal is None:
        return _one_column_or_two(lines, numeric)
    return " " if all(re.fullmatch(r"[^,\s]+(,\d[^,\s]*)?(\s+[^,\s]+(,\d[^,\s]*)?)+", line) for line in sample) else ","


def _one_column_or_two(lines: list[str], numeric: list[str]) -> str:
    """Lines such as 3,14 are pairs of integers, or one number with a decimal comma."""
    if any(re.search(r",\s*[+-]|\.\d", line) for line in numeric):
        return ","
    if any(re.search(r"^-0,|,0\d|,\d+[eE]", line) for line in numeric):
        return "\n"
    headers = [line for line in lines if re.search(r"[^\W\d]", line) and line[0] not in "#%"]
    if headers and "," in headers[-1]:
        return ","
    if any(re.fullmatch(r"[+-]?\d+", line) or re.search(r",\d{4}", line) for line in numeric):
        raise Refusal(
            f"is ambiguous: {numeric[-1][:40]!r} is two integers or one number with a decimal comma; {_SETTLE}"
        )
    warnings.warn(f"{numeric[-1][:40]!r} is read as two integers, not with a decimal comma; {_SETTLE}", stacklevel=2)
    return ","


def _split(lines: list[str], delimiter: str) -> list[Row]:
    """The cells of each row that has any."""
    comment = re.compile(r"\s*(%|#(?![A-Z/0]+[!?]?\s*($|[,;|\t]))|\"?sep=)")
    lines = ["" if comment.match(line) else line for line in lines]
    if delimiter in " \n":
        words = r'"[^"]*"|\S+' if delimiter == " " else r".+"
        rows = [(n, [cell.strip('"') for cell in re.findall(words, line)]) for n, line in enumerate(lines, 1)]
    else:
        reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
        rows = [(reader.line_num, cells) for cells in reader]
    rows = [(line, [cell.strip().lstrip("'=").strip('"') for cell in cells]) for line, cells in rows]
    return [(line, cells) for line, cells in rows if any(cells)]


def _is_label(cell: str) -> bool:
    return not (_NUMERIC.fullmatch(cell) or _MISSING.fullmatch(cell)) and any(letter.isalpha() for letter in cell)


def _strip_labels(rows: list[Row]) -> list[Row]:
    """Drop what surrounds the numbers. A full row with a number is never a header, lest a typo lose it."""
    for _, cells in rows:
        while not cells[-1]:
            cells.pop()
    width = len(rows[-1][1]) if rows else 0
    start = 0
    for _, cells in rows:
        filled = [cell for cell in cells if cell]
        title = _is_label(filled[0]) and len(cells) != width and not _is_label(rows[-1][1][0])
        if not title and not all(_is_label(cell) for cell in filled):
            break
        start += 1
    for line, cells in rows[:start]:
        if width == 1 and re.search(r"\d[.,]\d", cells[-1]):
            warnings.warn(f"line {line}, {' '.join(cells)[:40]!r}, is skipped as a heading", stacklevel=2)
    header, rows = (rows[start - 1][1] if start else []), rows[start:]
    if not rows:
        raise Refusal("is text with no numbers in it")
    margin = min(next(n for n, cell in enumerate(cells) if cell) for _, cells in rows)
    rows, header = [(line, cells[margin:]) for line, cells in rows], header[margin:]
    if len(rows) > 1 and rows[0][1] == ["", *(str(n) for n in range(len(rows[1][1]) - 1))]:  # pandas' own labels
        header, rows = rows[0][1], rows[1:]
    labelled = header[:1] == [""] or all(_is_label(cells[0]) for _, cells in rows)
    if labelled and len(rows[0][1]) > 1:
        rows = [(line, cells[1:]) for line, cells in rows]
    if len(header) > 1 and _is_label(header[-1]):  # a last column of remarks, which some rows may lack
        last = len(header) - 1 - labelled
        if last > 0 and all(len(cells) == last or _is_label(cells[-1]) for _, cells in rows) and len(rows) > 1:
            rows = [(line, cells[:-1] if len(cells) > last else cells) for line, cells in rows]
    for line, cells in rows:
        if len(cells) != len(rows[0][1]) or not cells:
            raise Refusal(f"has {len(cells)} values on line {line}, but {len(rows[0][1])} on line {rows[0][0]}")
    return rows


def _decimal_mark(cells: Iterable[str], delimiter: str) -> str:
    doubtful = None
    for cell in cells:
        if "," in cell:
            if not _GROUPED["."].fullmatch(cell):
                return ","
            if "." in cell or cell.count(",") > 1:
                return "."
            doubtful = cell
        elif "." in cell and not _GROUPED[","].fullmatch(cell):
            return "."
    if doubtful is not None and delimiter not in ";\n":  # a semicolon is chosen because the comma is taken
        raise Refusal(f"is ambiguous: the comma in {doubtful!r} marks either decimals or thousands; {_SETTLE}")
    return "." if doubtful is None else ","


def _number(cell: str, decimal: str, line: int) -> float | complex:
    thousands = "," if decimal == "." else "."
    text = re.sub(f"[{thousands}' ]", "", cell) if _GROUPED[decimal].fullmatch(cell) else cell
    if _NUMERIC.fullmatch(text) and thousands not in text:
        text = text.replace(",", ".")
        try:
            if text.rstrip(")").endswith(("i", "j")):
                return complex(text.replace(" ", "").replace("i", "j").replace("+-", "-"))
            return float(text[:-1]) / 100 if text.endswith("%") else float(text)
        except ValueError:
            pass
    found = repr(cell[:40]) if cell else "an empty cell"
    raise Refusal(f"has {found} on line {line}, where a number with the decimal mark {decimal!r} should be")


def write_csv(path: Path, array: np.ndarray) -> None:
    """One row a line, with digits enough to read back exactly. Complex numbers are written as 1+2j."""
    if array.ndim > 2:
        raise ValueError(f"array has shape {array.shape}, but a CSV file holds a vector or a matrix")
    rows = array.reshape(-1, 1) if array.ndim < 2 else array
    with path.open("w") as stream:
        for row in rows.astype(np.result_type(rows.dtype, np.float64)).tolist():
            stream.write(",".join(repr(value).strip("()") for value in row) + "\n")
