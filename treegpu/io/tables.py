"""Reading tables as people and spreadsheets save them, and writing CSV."""

import csv
import io
import math
import re
import unicodedata
from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from treegpu.errors import InputError
from treegpu.io.files import plain, read_text

_MISSING = {"", "na", "n/a", "#n/a", "nan", "null", "none", "m", "-", "--", "---", "----"}
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?")
_HEADER_WITHIN = 20


@dataclass(frozen=True)
class TextTable:
    """Cells as text, by column name without case or punctuation; ``lines`` numbers the rows."""

    source: str
    columns: dict[str, list[str]]
    lines: list[int]
    delimiter: str
    titles: dict[str, str] = field(default_factory=dict)

    def find(self, *names: str) -> str | None:
        """The first of these columns that the table has."""
        return next((name for name in names if name in self.columns), None)

    def rows(self, chosen: Iterable[int]) -> "TextTable":
        """Some of the rows."""
        chosen = list(chosen)
        columns = {name: [cells[k] for k in chosen] for name, cells in self.columns.items()}
        return replace(self, columns=columns, lines=[self.lines[k] for k in chosen])

    def numbers(self, name: str) -> NDArray[np.float64]:
        """A column's values, with NaN for blanks and NA. Decimal commas are understood."""
        cells = [
            re.sub(r"[\s']", "", unicodedata.normalize("NFKC", c)).replace("−", "-").lower()
            for c in self.columns[name]
        ]
        title = self.titles.get(name, name)
        commas = [cell for cell in cells if "," in cell]
        if any(cell.rfind(".") > cell.rfind(",") for cell in commas):
            cells = [cell.replace(",", "") for cell in cells]
        elif commas:
            if self.delimiter != ";" and all(
                re.fullmatch(r"-?[1-9]\d{0,2}(,\d{3})+", c) for c in commas
            ):
                raise InputError(
                    f"{self.source} has {commas[0]} in column {title}, which may be thousands or "
                    "decimals; write numbers with a decimal point and no grouping."
                )
            cells = [(c.replace(".", "") if "," in c else c).replace(",", ".") for c in cells]
        for line, cell, typed in zip(self.lines, cells, self.columns[name], strict=True):
            if cell not in _MISSING and not _NUMBER.fullmatch(cell):
                raise InputError(
                    f"{self.source} has {typed} in column {title}, line {line}; give a number."
                )
        return np.array([math.nan if cell in _MISSING else float(cell) for cell in cells])


def read_table(
    path: str | Path, key: str, wanted: Sequence[Collection[str]], remedy: str
) -> TextTable:
    """Read CSV whose header, below any title, has every name of one of the ``wanted`` sets."""

    def used(cells: Sequence[str]) -> set[str]:
        found = any(set(names) <= set(map(plain, cells)) for names in wanted)
        return {name for names in wanted for name in names} if found else set()

    return read_headed(path, key, used, remedy)


def read_headed(
    path: str | Path, key: str, used: Callable[[Sequence[str]], set[str]], remedy: str
) -> TextTable:
    """Read CSV from the first row of which ``used`` gives the names that will be read."""
    text, source = (
        read_text(path, key, lenient=True).replace("\0", "").rstrip("\x1a"),
        f"{key}={path}",
    )
    for delimiter in ",;\t|":
        reader = csv.reader(
            io.StringIO(text, newline=None), delimiter=delimiter, skipinitialspace=True
        )
        try:
            rows = [(reader.line_num, [cell.strip() for cell in row]) for row in reader]
        except csv.Error:
            continue
        for k, (_, cells) in enumerate(rows[:_HEADER_WITHIN]):
            if needed := used(cells):
                header = [plain(cell) for cell in cells]
                table = _table(source, header, rows[k + 1 :], delimiter, needed)
                return replace(table, titles=dict(zip(header, cells, strict=True)))
    raise InputError(f"{source} has no header that treegpu knows; {remedy}")


def _table(
    source: str,
    header: list[str],
    rows: list[tuple[int, list[str]]],
    delimiter: str,
    needed: set[str],
) -> TextTable:
    for name in needed:
        if header.count(name) > 1:
            raise InputError(f"{source} has two columns named {name}; keep one.")
    rows = [
        (n, row)
        for n, row in rows
        if any(row) and not row[0].startswith("#") and list(map(plain, row)) != header
    ]
    for line, row in rows:
        if any(row[len(header) :]):
            raise InputError(
                f"{source} has more cells than names at line {line}; check its commas."
            )
    columns = {
        name: [row[k] if k < len(row) else "" for _, row in rows] for k, name in enumerate(header)
    }
    return TextTable(source, columns, [line for line, _ in rows], delimiter)


def write_csv(path: Path, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Write UTF-8 CSV in which no text can act as a spreadsheet formula; NaN is left empty."""
    with path.open("w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows([_cell(value) for value in row] for row in (header, *rows))


def _cell(value: object) -> object:
    if isinstance(value, float) and math.isnan(value):
        return None
    if isinstance(value, str) and value.startswith(("=", "+", "-", "@", "\t", "\r")):
        return f"'{value}"
    return value
