"""Text, tables and arrays, read as people really save them."""

import codecs
import csv
import math
import re
import unicodedata
from collections import Counter
from itertools import dropwhile
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .errors import InputError

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def read_text(path: Path) -> str:
    """UTF-8, UTF-16, UTF-32 or the Western Windows code page, with any line ends."""
    try:
        data = path.read_bytes()
    except OSError as error:
        raise _unreadable(path, error) from error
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


def read_table(path: Path) -> NDArray[np.float64]:
    """Rows of numbers, without titles, headers, comments, empty rows and columns of text."""
    lines = [line.partition("#")[0] for line in read_text(path).split("\n")]
    last = next((line for line in reversed(lines) if any(map(str.isdigit, line))), "")
    # A comma separates only where nothing else could; elsewhere it marks decimals.
    separator = next((mark for mark in ";\t|," if mark in last.strip()), " ")
    if separator == "," and re.search(r"\d +[-+]?\d", last):
        separator = " "
    rows = {}
    for index, line in enumerate(lines):
        cells = next(csv.reader([line.strip(" ")], delimiter=separator, skipinitialspace=True), [])
        if any(map(str.strip, cells)):
            rows[index] = {i: n for i, n in enumerate(map(_number, cells)) if math.isfinite(n)}
    layouts = Counter(tuple(row) for row in reversed(rows.values()) if row)
    if not layouts:
        raise InputError(f"{path} holds no rows of numbers. Check that it is the right file.")
    [(columns, _)] = layouts.most_common(1)
    body = dict(dropwhile(lambda item: columns[0] not in item[1], rows.items()))
    for index, row in body.items():
        if tuple(row) != columns:
            raise InputError(
                f"Line {index + 1} of {path} is not a row of {len(columns)} numbers like the "
                f"others: {lines[index].strip()!r}. Correct it or remove it."
            )
    return np.array([list(row.values()) for row in body.values()])


def read_array(path: Path) -> NDArray[Any]:
    """Finite numbers from a .npy file."""
    try:
        with path.open("rb") as file:
            array = np.lib.format.read_array(file, allow_pickle=False)
    except OSError as error:
        raise _unreadable(path, error) from error
    except (ValueError, EOFError) as error:
        raise InputError(f"{path} is not a whole .npy file. Save it with numpy.save.") from error
    if array.dtype.kind not in "iufc" or not array.size:
        raise InputError(f"{path} holds {array.size} values of type {array.dtype}. Give numbers.")
    if not np.isfinite(array).all():
        raise InputError(f"{path} holds NaN or infinity. Give finite numbers only.")
    return array.astype(array.dtype.newbyteorder("="))


def read_phases(path: Path) -> NDArray[np.inexact]:
    """A map in radians: from a .npy file, or from an image whose grey range spans one wave."""
    phases = read_array(path) if path.suffix.lower() == ".npy" else _read_phase_image(path)
    if phases.ndim != 2 or phases.dtype.kind not in "if":
        raise InputError(
            f"{path} holds {phases.dtype} of shape {phases.shape}. "
            "Give rows and columns of radians; save grey levels as an image."
        )
    return phases


def _read_phase_image(path: Path) -> NDArray[np.inexact]:
    from PIL import Image, UnidentifiedImageError

    try:
        with Image.open(path) as image:
            if image.mode in ("F", "I"):
                raise InputError(f"{path} has no grey range. Give 8 or 16 bits, or a .npy file.")
            grey = np.asarray(image if image.mode.startswith("I;16") else image.convert("L"))
    except UnidentifiedImageError as error:
        raise InputError(f"{path} is not an image. Give a .npy, BMP, PNG or TIFF file.") from error
    except OSError as error:
        raise _unreadable(path, error) from error
    return np.asarray(grey * (math.tau / 256**grey.itemsize))


def _number(cell: str) -> float:
    text = unicodedata.normalize("NFKC", cell).replace("\N{MINUS SIGN}", "-")
    try:
        return float(text.replace(",", "."))
    except ValueError:
        return math.nan


def _unreadable(path: Path, error: OSError) -> InputError:
    return InputError(
        f"Cannot read {path}: {error.strerror or error}. Check the path and the file."
    )
