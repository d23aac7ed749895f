"""Tables of numbers with named columns: CSV, whitespace and TFS."""

import csv
import re
from array import array
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from itertools import chain
from pathlib import Path

import numpy as np

from ..base.arrays import Floats
from ..base.exceptions import FileError
from ..base.numerals import COULD_BE_THOUSANDS, to_number
from .columns import Layout, is_unit_row, split_heading, with_units

DELIMITERS = (";", "\t", ",", "|", " ")
# A spreadsheet's error value, such as #DIV/0!, is a bad cell and not a comment.
COMMENT = re.compile(
    r"(^|\s|(?<=[\d;,])(?<!/0))(#(?!N/A|[A-Z]+(/0)?[!?])|!|//).*|^\s*%.*|(?<=\s)%\s+[a-zA-Z].*"
)
HEADER_MARK = re.compile(r"^\s*(#+|!+|%+|//|\*)\s*")
_WORD = re.compile(r"""("[^"]*"|[^\s\[(]+)(\s*[\[(][^\])]*[\])])?|[\[(][^\])]*[\])]""")
STRAY_UNIT = re.compile(
    r"(?<![\w.])([mcuµμ]m|[muµμ]rad|millimet\w+|milliradians?)\b", re.IGNORECASE
)
SUMMARY = re.compile(
    r"((grand |sub)?totals?|sum(me)?|mean|average|avg|median|rms|std(ev)?|min|max|gesamt):?",
    re.IGNORECASE,
)
_LONGEST_PREAMBLE = 5000


def parse_table(
    text: str, path: Path, layout: Layout, headings: str | None = None
) -> dict[str, Floats]:
    """The layout's columns that the table has, in SI units.

    Args:
        headings: The header, for a table that has none.
    """
    lines = text.split("\n")
    header = _given_header(lines, headings) if headings else _find_header(lines, path, layout)
    names = header.names
    rows = _rows(lines, header.first_row, header.delimiter)
    if (first := next(rows, None)) and is_unit_row(first[1]):
        names = with_units(names, first[1], f"{path}, line {first[0]}")
        first = next(rows, None)
    if first is None:
        raise FileError(f"{path} has a header and no rows; check the file")
    where = f"{path}, line {header.first_row}" if header.first_row else str(path)
    # A column that is empty all the way down is not there.
    blank = [index for index in range(len(names)) if not "".join(first[1][index : index + 1])]
    if blank and layout.is_satisfied_by([n for i, n in enumerate(names) if i not in blank]):
        rest = list(rows)
        used = {index for _, cells in rest for index, cell in enumerate(cells) if cell}
        names = ["" if i in blank and i not in used else name for i, name in enumerate(names)]
        rows = iter(rest)
    columns = layout.resolve(names, where)
    if not headings and not any(split_heading(name)[1] for name in names):
        _refuse_stray_units(lines[: first[0] - 1], path)
    values = _parse_rows(chain([first], rows), names, {c.index: c.name for c in columns}, path)
    return {column.name: values[column.index] * column.factor for column in columns}


def has_header(text: str, layout: Layout) -> bool:
    """Whether the table names the columns that the layout requires."""
    try:
        return bool(_find_header(text.split("\n", _LONGEST_PREAMBLE), Path(), layout))
    except FileError:
        return False


@dataclass(frozen=True)
class _Header:
    names: list[str]
    delimiter: str
    first_row: int
    """The index of the line after it."""


def _find_header(lines: list[str], path: Path, layout: Layout) -> _Header:
    """The last line above the numbers that names the required columns. It may be a comment."""
    found, nearest = None, None
    for number, line in enumerate(lines[:_LONGEST_PREAMBLE], 1):
        if _is_data(line):
            break
        if line.lstrip().startswith(("@", "$")):
            continue
        bare = COMMENT.sub("", HEADER_MARK.sub("", line))
        for delimiter in DELIMITERS:
            names = split(bare, delimiter)
            if layout.is_satisfied_by(names):
                # A comment below a proper header is only a comment.
                if found is None or not COMMENT.match(line):
                    found = _Header(names, delimiter, number)
                break
            if layout.count_known(names) > (layout.count_known(nearest[0]) if nearest else 0):
                nearest = names, number
    if found:
        first = next((line for line in lines[found.first_row :] if _is_data(line)), "")
        # A header in a comment is often typed by hand, in another style than the rows.
        fits = len(split(COMMENT.sub("", first), found.delimiter)) > 1
        return found if fits else _Header(found.names, delimiter_of(first), found.first_row)
    if nearest:
        layout.resolve(nearest[0], f"{path}, line {nearest[1]}")
    raise FileError(f"{path} has no header that names its columns; {layout.remedy}")


def _given_header(lines: list[str], headings: str) -> _Header:
    first = next((number for number, line in enumerate(lines) if _is_data(line)), len(lines) - 1)
    return _Header(split_headings(headings), delimiter_of(lines[first]), first)


def split_headings(headings: str) -> list[str]:
    return split(headings, "," if "," in headings else " ")


def delimiter_of(row: str) -> str:
    row = COMMENT.sub("", row).strip()
    if re.search(r"\d,\d+\S*\s+[-+\d]", row) and "." not in row and ";" not in row:
        return " "  # Decimal commas between blanks.
    return next((delimiter for delimiter in DELIMITERS if delimiter in row), " ")


def _is_data(line: str) -> bool:
    """Whether most of the line's cells, and at least two, are numbers."""
    if line.lstrip().startswith("@"):
        return False
    cells = [cell for cell in re.split(r"""[\s;,|"']+""", COMMENT.sub("", line)) if cell]
    numbers = sum(to_number(cell) is not None for cell in cells)
    return numbers >= 2 and 2 * numbers > len(cells)


def split(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        cells = (
            [match[0] for match in _WORD.finditer(line)]
            if re.search(r'["\[(]', line)
            else line.split()
        )
    elif '"' in line:
        cells = next(
            csv.reader([line[: csv.field_size_limit()]], delimiter=delimiter, skipinitialspace=True)
        )
    else:
        cells = line.split(delimiter)
    cells = [cell.strip().strip('"').strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _rows(lines: list[str], start: int, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    for number in range(start, len(lines)):
        line = lines[number]
        if "#" in line or "!" in line or "%" in line or "//" in line:
            line = COMMENT.sub("", line)
        if not line.lstrip().startswith(("@", "$")) and (cells := split(line, delimiter)):
            yield number + 1, cells


def _parse_rows(
    rows: Iterable[tuple[int, list[str]]], names: list[str], wanted: Mapping[int, str], path: Path
) -> dict[int, Floats]:
    values = {index: array("d") for index in wanted}
    marks: dict[str, tuple[int, str]] = {}
    for number, cells in rows:
        if cells == names:  # The header again, where files were joined.
            continue
        if not max(wanted) < len(cells) <= len(names):
            raise FileError(
                f"{path}, line {number}: {len(cells)} cells under {len(names)} headings; "
                "give each heading a value, and with decimal commas separate cells by semicolons"
            )
        if label := next((cell for cell in cells if SUMMARY.fullmatch(cell)), None):
            raise FileError(
                f"{path}, line {number}: the row {label!r} sums up the others; remove it"
            )
        for index, name in wanted.items():
            cell = cells[index]
            if (value := to_number(cell)) is None or abs(value) == np.inf:
                raise FileError(
                    f"{path}, line {number}: {name} is {cell!r}, not a finite number; "
                    "correct or remove the row"
                )
            values[index].append(value)
            if "," in cell:
                marks.setdefault(
                    "maybe" if COULD_BE_THOUSANDS.fullmatch(cell) else ",", (number, cell)
                )
            elif "." in cell:
                marks.setdefault(".", (number, cell))
    refuse_unclear_marks(marks, path)
    return {index: np.array(column) for index, column in values.items()}


def refuse_unclear_marks(marks: Mapping[str, tuple[int, str]], path: Path) -> None:
    """Commas are decimal only if some cell proves it, and no cell has a point."""
    if "." in marks and "," in marks:
        number, cell = max(marks["."], marks[","])
        cause = "the file has both decimal points and decimal commas"
    elif "maybe" in marks and "," not in marks:
        number, cell = marks["maybe"]
        cause = "its comma may be decimal or may mark thousands"
    else:
        return
    raise FileError(
        f"{path}, line {number}: {cell!r} is ambiguous, as {cause}; "
        "use one decimal mark and no thousands separators"
    )


def _refuse_stray_units(preamble: list[str], path: Path) -> None:
    for number, line in enumerate(preamble, 1):
        if not line.lstrip().startswith("@") and (unit := STRAY_UNIT.search(line)):
            raise FileError(
                f"{path}, line {number}: the text mentions {unit[0]!r} but the columns state no "
                "units; write them in the header, as in 'x [mm]' or 'x [m]'"
            )


def write_table(path: Path, pieces: Iterable[Mapping[str, np.ndarray]]) -> None:
    """Numbers as CSV, a piece at a time, with every digit."""
    with path.open("w", encoding="utf-8") as stream:
        for index, piece in enumerate(pieces):
            if not index:
                stream.write(",".join(piece) + "\n")
            cells = (map(repr, (column + 0).tolist()) for column in piece.values())
            stream.write("\n".join(map(",".join, zip(*cells, strict=True))) + "\n")


def write_records(path: Path, header: Iterable[str], rows: Iterable[Iterable[object]]) -> None:
    """Rows that may hold a user's text, which a spreadsheet must not take for a formula."""

    def as_text(cell: object) -> object:
        is_formula = isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@"))
        return f"'{cell}" if is_formula else cell

    with path.open("w", encoding="utf-8", newline="") as stream:
        csv.writer(stream, lineterminator="\n").writerows(
            map(as_text, row) for row in chain([header], rows)
        )
