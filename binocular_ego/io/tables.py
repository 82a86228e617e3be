"""Tables of numbers as people save them: any common separator, titles, comments, quotes and decimal commas."""

from __future__ import annotations

import re
from array import array
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from binocular_ego.arrays import Array
from binocular_ego.errors import InputError
from binocular_ego.io.files import MEGABYTE, read_text

MAX_TABLE_BYTES = 512 * MEGABYTE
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


def read_rows(path: Path) -> Iterator[Row]:
    """Every row that is not blank, split into cells."""
    for number, line in enumerate(read_text(path, MAX_TABLE_BYTES).replace("\u2212", "-").split("\n"), start=1):
        line = line.strip()
        is_comment = line.startswith(("#", "%", "//", '"#'))
        cells = split_cells(line.lstrip('#%/" ') if is_comment else line.partition("#")[0].strip())
        if cells:
            yield Row(number, cells, is_comment)


def split_cells(line: str) -> list[str]:
    if '"' in line:
        line = _QUOTED.sub(lambda quoted: quoted[1].replace(",", "."), line)
    separator = next((mark for mark in ";|" if mark in line), None)
    if separator is None and "," in line and not _DECIMAL_COMMAS.fullmatch(line):
        separator = ","
    if separator:
        cells = [cell.strip(" \t'\"") for cell in line.split(separator)]
    else:
        cells = _SPACED_CELLS.findall(line) if "[" in line or "(" in line else line.split()
    while cells and not cells[-1]:
        cells.pop()
    while cells and not cells[0]:
        cells.pop(0)
    return [cell.replace(",", ".") for cell in cells] if "," in line and separator != "," else cells


def read_table(path: Path, single_column: bool = False) -> Table:
    """All the numbers. Text above the first row of numbers is a title or a header; text below it is an error."""
    values, lines = array("d"), array("q")
    above: list[list[str]] = []
    width = 0
    for row in read_rows(path):
        cells = row.cells
        if single_column and len(cells) == 2 and cells[0].lstrip("-").isdigit() and cells[1][:1].isdigit():
            cells = [".".join(cells)] if "." not in cells[1] else cells
        numbers = [] if row.is_comment else [number for number in map(_number, cells) if number is not None]
        if len(numbers) < len(cells):
            if not lines and 2 * len(numbers) <= len(cells) and not (numbers and _number(cells[0]) is not None):
                above = [*above[-8:], cells]
            elif not row.is_comment and cells not in above:
                bad = next(cell for cell in cells if _number(cell) is None)
                raise InputError(f"{path}, line {row.line}: {bad[:40]!r} is not a number. Correct or remove that line.")
            continue
        width = width or len(numbers)
        if len(numbers) != width:
            raise InputError(
                f"{path}, line {row.line}: {len(numbers)} numbers, where line {lines[0]} has {width}. "
                "Complete or remove the line that is wrong."
            )
        values.extend(numbers)
        lines.append(row.line)
    if not lines:
        raise InputError(f"{path} holds no rows of numbers. Check that it is the right file.")
    header = [_name_and_unit(cell) for cell in next((cells for cells in reversed(above) if len(cells) == width), [])]
    names, units = zip(*header, strict=True) if header else ((), ())
    return Table(np.array(values).reshape(-1, width), np.array(lines), names, units)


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
