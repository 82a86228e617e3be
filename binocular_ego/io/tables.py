"""Tables of numbers as people save them: any common separator, titles, comments, quotes and decimal commas."""

from __future__ import annotations

import re
from array import array
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import chain, compress
from pathlib import Path

import numpy as np

from binocular_ego.arrays import Array
from binocular_ego.errors import InputError
from binocular_ego.io.files import MEGABYTE, read_text

MAX_TABLE_BYTES = 512 * MEGABYTE
_SPREADSHEET_ERROR = re.compile(r"#(N/A|DIV/0!|VALUE!|REF!|NAME\?|NUM!|NULL!)")  # Not the start of a comment.
_MISSING = ("", "na", "n/a", "-", "null", "none")
_QUOTED = re.compile(r'"([^"]*)"')
_DECIMAL_COMMAS = re.compile(r"[-+]?\d+(,\d+)?([eE][-+]?\d+)?(\s+[-+]?\d+(,\d+)?([eE][-+]?\d+)?)+")
_SPACED_CELLS = re.compile(r"[^\s\[(]+(?:\s*[\[(][^\])]*[\])])?")


@dataclass(frozen=True, eq=False)
class Table:
    """`names` are the header's cells, in lower case and without units, if it has one for each column."""

    values: Array
    lines: Array
    names: tuple[str, ...]
    units: tuple[str, ...]


@dataclass(frozen=True)
class Row:
    line: int
    cells: list[str]
    is_comment: bool
    indent: int  # How many empty cells came before these.
    columns: int  # How many cells there were, empty ones included.


def read_rows(path: Path) -> Iterator[Row]:
    """Every row that is not blank, split into cells."""
    return _rows(read_text(path, MAX_TABLE_BYTES).replace("\u2212", "-").split("\n"))


def _rows(lines: Iterable[str]) -> Iterator[Row]:
    for number, line in enumerate(lines, start=1):
        line = _SPREADSHEET_ERROR.sub(r"\1", line.strip()) if "#" in line else line.strip()
        is_comment = line.startswith(("#", "%", "//", '"#', "```"))
        cells = _split_cells(line.lstrip('#%/"` ') if is_comment else line.partition("#")[0].strip(" "))
        if filled := [index for index, cell in enumerate(cells) if cell]:
            yield Row(number, cells[filled[0] : filled[-1] + 1], is_comment, filled[0], len(cells))


def _split_cells(line: str) -> list[str]:
    if '"' in line:
        line = _QUOTED.sub(lambda quoted: quoted[1].replace(",", "."), line)
    separator = next((mark for mark in ";|" if mark in line), None)
    if separator is None and "," in line and not _DECIMAL_COMMAS.fullmatch(line):
        separator = ","
    if separator:
        cells = [cell.strip(" \t'\"") for cell in line.split(separator)]
    else:
        cells = _SPACED_CELLS.findall(line) if "[" in line or "(" in line else line.split()
    return [cell.replace(",", ".") for cell in cells] if "," in line and separator != "," else cells


def read_table(path: Path, single_column: bool = False, gaps: bool = False) -> Table:
    """All the numbers. Text above them is a title or a header, and a column that holds no number is a label.

    With `gaps`, a cell that is empty or says that its value is missing reads as NaN.
    """
    text = read_text(path, MAX_TABLE_BYTES).replace("\u2212", "-").rstrip().split("\n")
    rows, above = _with_gaps(_rows(text)) if gaps else _rows(text), [[""]]
    for first in rows:
        cells = _cells(first, single_column)
        numeric = [_number(cell) is not None for cell in cells]
        if not first.is_comment and _is_data(cells, numeric, above[-1]):
            break
        above = [*above[-8:], cells]
    else:
        raise InputError(f"{path} holds no rows of numbers. Check that it is the right file.")
    values = _plain_numbers(text[first.line - 1 :], sum(numeric)) if all(numeric) and not single_column else None
    if values is None:
        body = (row for row in chain([first], rows) if not row.is_comment and row.cells not in above)
        values, lines = _any_numbers(body, single_column, numeric, path)
    else:
        lines = first.line + np.arange(len(values))
    titles = next((cells for cells in reversed(above[1:]) if len(cells) == len(numeric)), [])
    header = [_name_and_unit(cell) for cell in compress(titles, numeric)]
    names, units = zip(*header, strict=True) if header else ((), ())
    return Table(values, lines, names, units)


def _is_data(cells: list[str], numeric: list[bool], before: list[str]) -> bool:
    """A first row with one bad cell must not pass for a title, or it would be dropped in silence."""
    numbers = list(compress(cells, numeric))
    enough = 2 if len(cells) == len(before) or all("." in number for number in numbers) else 3
    return all(numeric) or (len(numbers) >= enough and 2 * len(numbers) > len(cells))


def _with_gaps(rows: Iterable[Row]) -> Iterator[Row]:
    """Empty cells at the ends of a row are values only in the columns that the first full row, or the header, fills."""
    span = None
    for row in rows:
        cells, first = row.cells, row.indent
        numbers = sum(_number(cell) is not None for cell in cells)
        if span and not row.is_comment and numbers and span[0] <= first and row.columns >= span[1]:
            cells = [""] * (first - span[0]) + cells + [""] * (span[1] - first - len(cells))
        elif len(cells) >= 3 and not row.is_comment and (span is None or not numbers):
            span = first, first + len(cells)
        yield replace(row, cells=["nan" if numbers and cell.lower() in _MISSING else cell for cell in cells])


def _plain_numbers(lines: list[str], width: int) -> Array | None:
    """The fast way, for a file that a program wrote."""
    try:
        values = np.loadtxt(lines, delimiter="," if "," in lines[0] else None, comments=None, ndmin=2)
    except ValueError:
        return None
    return values if values.shape == (len(lines), width) else None


def _any_numbers(rows: Iterable[Row], single_column: bool, numeric: list[bool], path: Path) -> tuple[Array, Array]:
    values, lines = array("d"), array("q")
    first: list[str] = []
    for row in rows:
        cells = _cells(row, single_column)
        numbers, first = [_number(cell) for cell in cells], first or cells
        # A label in the last column may be blank, or of several words.
        width = len(numeric) if numeric[-1] else len(numeric) - numeric[::-1].index(True)
        if len(cells) < width or any(number is not None for number in numbers[len(numeric) :]):
            raise InputError(
                f"{path}, line {row.line}: {len(cells)} values, where line {lines[0]} has {len(numeric)}. "
                "Complete or remove the line that is wrong."
            )
        for column, (number, expected) in enumerate(zip(numbers, numeric, strict=False)):
            if (number is not None) != expected:
                line, cell = (row.line, cells[column]) if expected else (lines[0], first[column])
                raise InputError(f"{path}, line {line}: {cell[:40]!r} is not a number. Correct or remove that line.")
        values.extend(number for number in numbers if number is not None)
        lines.append(row.line)
    return np.array(values).reshape(len(lines), -1), np.array(lines)


def _cells(row: Row, single_column: bool) -> list[str]:
    """In a single column, a comma can only be a decimal mark."""
    cells = row.cells
    if single_column and len(cells) == 2 and cells[0].lstrip("-").isdigit() and re.match(r"\d[^.]*$", cells[1]):
        return [".".join(cells)]
    return cells


def require_finite(table: Table, path: Path) -> None:
    bad = ~np.isfinite(table.values).all(axis=1)
    if bad.any():
        raise InputError(
            f"{path}, line {table.lines[bad][0]}: a value is NaN or infinite. Correct or remove that line."
        )


def require_increasing(stamps: Array, lines: Array, path: Path) -> None:
    steps = np.diff(stamps)
    if (steps <= 0).any():
        first = int(np.argmax(steps <= 0))
        fault = "repeats the one before" if steps[first] == 0 else "runs backwards"
        raise InputError(f"{path}, line {lines[first + 1]}: the time stamp {fault}. Make each later than the last.")


def _number(cell: str) -> float | None:
    try:
        return None if "_" in cell else float(cell.strip("'"))
    except ValueError:
        return None


def _name_and_unit(cell: str) -> tuple[str, str]:
    name, _, unit = cell.lower().replace("(", "[").partition("[")
    return re.sub(r"[^a-z0-9]", "", name), unit.strip(" ])")
