"""Text, tables and arrays, read as people really save them."""

import codecs
import csv
import math
import re
import tomllib
import unicodedata
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from itertools import dropwhile
from pathlib import Path
from tokenize import TokenError
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from .errors import InputError

MOST_VALUES = 2**30  # of an array, or of all the frames in a stack
MOST_TEXT = 2**27  # bytes
_BOOLEAN = re.compile(r"(?im)^([\w \t.]+=[ \t]*)(true|false)\b")
_COMMENT = re.compile(r"#(?![A-Z/0]+[!?]|N/A)")  # but not a spreadsheet's error
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def read_text(path: Path) -> str:
    """UTF-8, UTF-16, UTF-32 or the Western Windows code page, with any line ends."""
    try:
        with path.open("rb") as file:
            data = file.read(MOST_TEXT + 1)
    except OSError as error:
        raise unreadable(path, error) from error
    if len(data) > MOST_TEXT:
        raise InputError(f"{path} is over {MOST_TEXT >> 20} MiB. Check that it is the right file.")
    encoding = next((name for mark, name in _MARKS.items() if data.startswith(mark)), "utf-8")
    if encoding == "utf-8" and b"\0" in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        text = data.decode("cp1252", errors="replace")
    if "\0" in text:
        raise InputError(f"{path} is not a text file. Save it as plain text, in UTF-8.")
    text = text.lstrip("\ufeff").rstrip("\x1a").replace("\N{NO-BREAK SPACE}", " ")
    return "\n".join(text.splitlines())


def read_toml(path: Path, depth: int = 9) -> dict[str, Any]:
    """With its keys in lower case, down to that depth."""
    text = _BOOLEAN.sub(lambda match: match[1] + match[2].lower(), read_text(path))
    try:
        return lower_keys(tomllib.loads(text), depth)
    except InputError:
        raise
    except (ValueError, RecursionError) as error:
        raise InputError(
            f"{path} is not valid TOML: {brief(str(error), 200)}. Write decimals with a point. "
            "Put text and quantities in straight quotes, "
            """as in exposure = "10 ms", and a Windows path in single ones: 'C:\\lab\\slm.csv'."""
        ) from error


def lower_keys(table: Mapping[str, Any], depth: int = 1) -> dict[str, Any]:
    def inner(value: Any) -> Any:
        if isinstance(value, list):
            return list(map(inner, value))
        return lower_keys(value, depth - 1) if depth > 1 and isinstance(value, Mapping) else value

    lowered = {}
    for key, value in table.items():
        if (name := key.strip().lower()) in lowered:
            raise InputError(f"The file gives {name!r} twice. Remove one.")
        lowered[name] = inner(value)
    return lowered


def read_table(path: Path, names: Sequence[str] = ()) -> NDArray[np.float64]:
    """Rows of numbers, without titles, headers, comments, empty rows and columns of text.

    If a header holds all the `names`, those columns come back, in that order.
    """
    lines = [_COMMENT.split(line)[0] for line in read_text(path).split("\n")]
    cells = _cells(lines)
    rows = {
        index: {i: n for i, n in enumerate(map(_number, row)) if math.isfinite(n)}
        for index, row in cells.items()
    }
    layouts = Counter(tuple(row) for row in reversed(rows.values()) if row)
    if not layouts:
        raise InputError(f"{path} holds no rows of numbers. Check that it is the right file.")
    [(columns, _)] = layouts.most_common(1)
    # A row that lacks only its first number either numbers the columns, or is spoilt.
    width = len(cells[max(cells)])
    headless = {
        index: _counts(row.values())
        for index, row in rows.items()
        if len(row) > 1 and tuple(row) == columns[1:] and len(cells[index]) == width
    }
    body = list(dropwhile(lambda i: columns[0] not in rows[i] and headless.get(i, True), rows))
    for index in body:
        if tuple(rows[index]) != columns:
            raise InputError(
                f"Line {index + 1} of {path} is not a row of {len(columns)} numbers like the "
                f"others: {brief(lines[index])!r}. Correct it or remove it."
            )
    texts = [cells[index][column] for index in body for column in columns]
    if any("." in text for text in texts) and (both := next(filter(_GROUPED.fullmatch, texts), "")):
        raise InputError(
            f"In {path}, {both} may hold decimals or thousands. Use one decimal mark, and no mark "
            "for thousands."
        )
    if headless and _counts(rows[index][columns[0]] for index in body):
        columns = columns[1:]  # the rows are numbered too, as pandas saves a matrix
    wanted = list(columns)
    for row in cells.values() if names else ():
        wanted = [row.index(name) for name in names] if set(names) <= set(row) else wanted
    if names and (len(wanted) != len(names) or not set(wanted) <= set(columns)):
        raise InputError(f"{path} lacks a column of numbers. Give these: {', '.join(names)}.")
    return np.array([[rows[index][column] for column in wanted] for index in body])


def _cells(lines: list[str]) -> dict[int, list[str]]:
    """Of each line that is not empty, by its index."""
    last = next((line for line in reversed(lines) if any(map(str.isdigit, line))), "")
    # A comma separates only where nothing else could; elsewhere it marks decimals.
    separator = next((mark for mark in ";\t|," if mark in last.strip()), " ")
    if separator == "," and re.search(r"\d +[-+]?\d", last):
        separator = " "
    rows = {}
    for index, line in enumerate(lines):
        try:
            [cells] = csv.reader([line.strip(" ")], delimiter=separator, skipinitialspace=True)
        except csv.Error:  # a cell of enormous length
            cells = [line]
        if any(words := [cell.strip().lower() for cell in cells]):
            rows[index] = words
    return rows


def read_array(path: Path, finite: bool = True) -> NDArray[Any]:
    """Numbers from a .npy file."""
    try:
        with path.open("rb") as file:
            if (size := math.prod(npy_header(file)[0])) > MOST_VALUES:
                raise MemoryError(f"{size:,} values, of at most {MOST_VALUES:,}")
            file.seek(0)
            array = np.lib.format.read_array(file, allow_pickle=False)
    except OSError as error:
        raise unreadable(path, error) from error
    except MemoryError as error:
        raise InputError(f"{path} is too large ({error}). Save a smaller array.") from error
    except (ValueError, EOFError, SyntaxError, TokenError, TypeError) as error:
        raise InputError(f"{path} is not a whole .npy file. Save it with numpy.save.") from error
    if array.dtype.kind not in "iufc" or not array.size:
        raise InputError(f"{path} holds {array.size} values of type {array.dtype}. Give numbers.")
    if finite and not np.isfinite(array).all():
        raise InputError(f"{path} holds NaN or infinity. Give finite numbers only.")
    return array.astype(array.dtype.newbyteorder("="))


def npy_header(file: IO[bytes]) -> tuple[tuple[int, ...], np.dtype[np.generic]]:
    npy = np.lib.format
    read = npy.read_array_header_1_0 if npy.read_magic(file)[0] == 1 else npy.read_array_header_2_0
    shape, _, dtype = read(file)
    return shape, dtype


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Write beside the final name and then rename, so that no reader meets half a file."""
    partial = path.with_name(path.name + ".partial")
    try:
        yield partial
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def _counts(numbers: Iterable[float]) -> bool:
    return bool((np.diff(list(numbers)) == 1).all())


def _number(cell: str) -> float:
    text = unicodedata.normalize("NFKC", cell).replace("\N{MINUS SIGN}", "-")
    try:
        return float(text.replace(",", "."))
    except ValueError:
        return math.nan


def brief(text: str, most: int = 60) -> str:
    """Someone's text, cut to fit in a message of one line."""
    line = " ".join(text.split())
    return line if len(line) <= most else f"{line[:most]}..."


def unreadable(path: Path, error: OSError) -> InputError:
    return InputError(
        f"Cannot read {path}: {error.strerror or error}. Check the path and the file."
    )
