"""Tables whose columns are whatever an instrument had: one or many, with a header or none."""

import re
from io import BytesIO
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..base.arrays import Floats
from ..base.exceptions import FileError, one_line
from ..base.numerals import COULD_BE_THOUSANDS, to_number
from .columns import LENGTH, is_unit_row, split_heading, with_units
from .tables import (
    COMMENT,
    DELIMITERS,
    HEADER_MARK,
    STRAY_UNIT,
    SUMMARY,
    delimiter_of,
    refuse_unclear_marks,
    split,
)
from .text import decode

_MISSING = re.compile(r"(|[-+]?(nan|inf)|#?n/?a|null|none|-+|#[a-z/0]+[!?])", re.IGNORECASE)
_LONE_DECIMAL = re.compile(r'\s*"?[-+]?\d+(,\d+)?([eE][-+]?\d+)?"?\s*')


class Grid(NamedTuple):
    names: list[str]
    """Without their units. Empty where there is no heading."""
    units: list[str]
    values: Floats
    """With NaN for a cell that is missing."""
    labels: list[str]
    """Each row's text, if a column holds that."""


def read_grid(data: bytes, path: Path) -> Grid:
    if data.startswith(b"\x93NUMPY"):
        return _of_array(data, path)
    lines = decode(data, path)[0].split("\n")
    bare = [COMMENT.sub("", x) if re.search("[#!%/]", x) else x for x in lines]
    rows = [n for n, x in enumerate(bare) if x.strip(' \t;,"|') and x.lstrip()[0] not in "@$*"]
    if not rows:
        raise FileError(f"{path} has no rows of numbers; check the file")
    sample = [bare[n] for n in rows[len(rows) // 2 :][:64]]
    delimiter = delimiter_of(sample[0]) if not _is_one_column(sample) else ";"
    cells = {n: split(bare[n], delimiter) for n in rows}
    width = max(len(split(each, delimiter)) for each in sample)
    first = next((n for n in rows if _is_numbers(cells[n], width)), None)
    if first is None:
        raise FileError(f"{path} has no rows of numbers; check the file")
    # Below a header, a row with a bad cell is a row all the same, and no title.
    above = [n for n in rows if n < first and len(cells[n]) == width]
    has_number = [any(to_number(each) is not None for each in cells[n]) for n in above]
    if False in has_number and True in has_number[has_number.index(False) :]:
        first = above[has_number.index(True, has_number.index(False))]
    headings = _headings(lines[:first], delimiter, width, path)
    body = {n: cells[n] for n in rows if n >= first and cells[n] != headings}
    values, texts = _numbers(body, max(width, len(headings)), path)
    named = [_named(each) for each in (headings + [""] * values.shape[1])[: values.shape[1]]]
    names, units = [name for name, _ in named], [unit for _, unit in named]
    if not any(units) and (stray := STRAY_UNIT.search("\n".join(lines[:first]))):
        unit = split_heading(f"x [{re.sub('millimet.*', 'mm', stray[0].lower())}]")[1]
        units = [unit if unit in LENGTH else ""] * len(units)
    return Grid(names, units, values, texts)


def _named(heading: str) -> tuple[str, str]:
    name, unit = split_heading(heading)
    return heading.strip()[: len(name)], unit


def _of_array(data: bytes, path: Path) -> Grid:
    try:
        values = np.load(BytesIO(data), allow_pickle=False).astype(float, casting="same_kind")
    except (ValueError, TypeError, EOFError) as error:
        raise FileError(f"{path} must hold a plain array of numbers ({one_line(error)})") from None
    if values.ndim not in (1, 2) or not values.size:
        raise FileError(f"{path} must hold an array of one dimension or two, not {values.shape}")
    values = np.where(np.isfinite(values), values, np.nan).reshape(len(values), -1)
    return Grid([""] * values.shape[1], [""] * values.shape[1], values, [])


def _is_one_column(sample: list[str]) -> bool:
    """Its commas are then decimal, unless what is before them counts the rows."""
    if not all(_LONE_DECIMAL.fullmatch(each) for each in sample):
        return False
    steps = np.diff([to_number(each.strip(' "').partition(",")[0]) or 0 for each in sample])
    return not (len(steps) and steps[0] and np.all(steps == steps[0]))


def _is_numbers(cells: list[str], width: int) -> bool:
    count = sum(to_number(x) is not None or bool(x and _MISSING.fullmatch(x)) for x in cells)
    has_number = any(to_number(each) is not None for each in cells)
    return has_number and count >= len(cells) - (width > 2) and 2 * count > width


def _headings(preamble: list[str], delimiter: str, width: int, path: Path) -> list[str]:
    """The last line that has a heading for each column. One in a comment comes second."""
    found: dict[bool, list[str]] = {}
    for number, line in enumerate(preamble, 1):
        is_comment, bare = bool(COMMENT.match(line)), COMMENT.sub("", HEADER_MARK.sub("", line))
        options = (split(bare, each) for each in (delimiter, *DELIMITERS))
        names = next((each for each in options if len(each) == width), None)
        if names and not line.lstrip().startswith(("@", "$")):
            if is_unit_row(names) and (above := found.get(is_comment) or found.get(False)):
                found[is_comment] = with_units(above, names, f"{path}, line {number}")
            else:
                found[is_comment] = names
    return found.get(False) or found.get(True) or []


def _is_word(cell: str) -> bool:
    return bool(re.match(r"[^\W\d]", cell)) and not _MISSING.fullmatch(cell)


def _numbers(body: dict[int, list[str]], width: int, path: Path) -> tuple[Floats, list[str]]:
    values, marks = np.full((len(body), width), np.nan), dict[str, tuple[int, str]]()
    ends = zip(*(body[each] for each in (min(body), max(body))), strict=False)
    label = next((i for i, both in enumerate(ends) if all(map(_is_word, both))), None)
    for row, (number, cells) in zip(values, body.items(), strict=True):
        if len(cells) > width or any(map(SUMMARY.fullmatch, cells[:1])):
            cause = f"{len(cells)} cells where {width} are usual" if len(cells) > width else "a sum"
            raise FileError(f"{path}, line {number + 1}: it has {cause}; correct or remove it")
        for index, cell in enumerate(cells):
            if index == label:
                continue
            if (value := to_number(cell)) is not None:
                row[index] = value
            elif not _MISSING.fullmatch(cell):
                raise FileError(f"{path}, line {number + 1}: {cell!r} is no number; correct it")
            if "," in cell:
                kind = "maybe" if COULD_BE_THOUSANDS.fullmatch(cell) else ","
                marks.setdefault(kind, (number + 1, cell))
            elif "." in cell:
                marks.setdefault(".", (number + 1, cell))
    refuse_unclear_marks(marks, path)
    values[np.isinf(values)] = np.nan
    return values, [] if label is None else ["".join(x[label : label + 1]) for x in body.values()]
