"""The parts of a report, and the single HTML file they make."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from importlib.resources import files
from pathlib import Path
from typing import Any

import jinja2

from treegpu import __version__

MAX_ROWS = 60


@dataclass(frozen=True)
class Figure:
    """An image, as a data URI, with its caption."""

    caption: str
    uri: str
    style: str = ""


@dataclass(frozen=True)
class Table:
    """Rows of text, each headed by its first cell.

    ``marked`` holds the (row, column) of cells to stress, and ``links`` a target for some rows.
    """

    caption: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    marked: frozenset[tuple[int, int]] = frozenset()
    links: Mapping[int, str] = field(default_factory=dict)


@dataclass(frozen=True)
class Section:
    """A heading and a note, over a row of figures, their legend, and tables."""

    title: str
    note: str = ""
    figures: Sequence[Figure] = ()
    legend: Sequence[tuple[str, tuple[int, int, int]]] = ()
    tables: Sequence[Table] = ()


@dataclass(frozen=True)
class Page:
    """A report. The command also prints its ``headlines``, which are labels with values."""

    title: str
    headlines: Sequence[tuple[str, str]]
    sections: Sequence[Section] = field(default_factory=list)

    def write(self, path: Path, warnings: Sequence[str], settings: str) -> None:
        """Write the page, with all text escaped."""
        source = files(__package__).joinpath("page.html").read_text(encoding="utf-8")
        template = jinja2.Template(source, autoescape=True, undefined=jinja2.StrictUndefined)
        html = template.render(page=self, warnings=warnings, settings=settings, version=__version__)
        path.write_text(html, encoding="utf-8")


def number(value: float | None, pattern: str = ".3f") -> str:
    """A formatted number, or a dash where there is none."""
    return "–" if value is None or math.isnan(value) else format(value, pattern)


def rows_table(
    rows: Sequence[Mapping[str, Any]], columns: Mapping[str, tuple[str, str]], file: str
) -> Table:
    """Named rows, with those of the ``columns`` that they have, by label and format."""
    keys = [key for key in columns if key in rows[0]]
    cells = [
        [row["name"], *(number(row[k], columns[k][1]) for k in keys)] for row in rows[:MAX_ROWS]
    ]
    caption = f"The first {MAX_ROWS}; {file} has all." if len(rows) > MAX_ROWS else ""
    return Table(caption, ["Name", *(columns[key][0] for key in keys)], cells)
