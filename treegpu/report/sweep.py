"""The report of a sweep."""

from typing import Any

import numpy as np

from treegpu.accuracy.sweeps import Spread, SweepTable
from treegpu.report import plots
from treegpu.report.page import Figure, Page, Section, Table, number

_LABELS = {"energy": "Final energy", "kappa": "Kappa", "f": "F", "trees": "Trees"}
_MAX_PANELS = 12


def sweep_page(table: SweepTable, *, linked: bool) -> Page:
    """Lay out a sweep; with ``linked``, each finished job's number leads to its own report."""
    failed = sum(bool(row["error"]) for row in table.rows)
    headlines = [("Jobs", str(len(table.rows))), ("Failed", str(failed))]
    measure, best = table.best()
    sections = []
    if best and set(table.keys) - {"seed"}:
        if len(best) == 1:
            value = f"{measure} {best[0].mean:.4f}"
            headlines.append(("Best setting", f"{_words(best[0].values, table.keys)} ({value})"))
        else:
            headlines.append(
                ("Best setting", "needs a reference; energies differ in their weights")
            )
        note = (
            f"The highest {measure}, averaged over seeds."
            if measure != "energy"
            else "The lowest energy, averaged over seeds, for each definition of the energy. "
            "A lower energy at other weights is not a better map."
        )
        sections.append(Section("Best setting", note, tables=[_spread_table(measure, best)]))
    sections += [
        _parameter(table, key) for key in table.keys if key != "seed" or len(table.keys) == 1
    ]
    header = list(table.rows[0])
    rows = [[_cell(row[key]) for key in header] for row in table.rows]
    links = {
        k: f"{k}/report.html" for k, row in enumerate(table.rows) if linked and not row["error"]
    }
    sections.append(Section("Jobs", tables=[Table("", header, rows, links=links)]))
    return Page(f"Sweep over {', '.join(table.keys) or 'one job'}", headlines, sections)


def _parameter(table: SweepTable, key: str) -> Section:
    """Mean and spread against one key, over all the others."""
    figures, tables = [], []
    note = "Means, with one standard deviation over the other keys' values."
    for measure in ("kappa", "f", "trees"):
        if table.has(measure):
            spread = table.spread(measure, [key])
            figures.append(_plot(measure, key, spread, _LABELS[measure]))
            tables.append(_spread_table(measure, spread))
    if table.has("energy"):
        apart = [k for k in table.energy_keys if k not in (key, key.removeprefix("srm."))]
        spread = table.spread("energy", [*apart, key])
        tables.append(_spread_table("energy", spread))
        if apart != table.energy_keys:
            note += " This key changes the energy's definition, so its energies do not rank it."
        else:
            groups = dict.fromkeys(_words(own.values, apart) for own in spread)
            for words in list(groups)[:_MAX_PANELS]:
                own = [each for each in spread if _words(each.values, apart) == words]
                figures.append(
                    _plot("energy", key, own, "Final energy" + f" at {words}" * bool(words))
                )
    return Section(key, note, figures, tables=tables)


def _plot(measure: str, key: str, spread: list[Spread], caption: str) -> Figure:
    axes = plots.new_axes(key, _LABELS[measure], (4.2, 2.8))
    values = [own.values[key] for own in spread]
    numeric = all(isinstance(value, int | float) for value in values)
    x = np.array(values if numeric else range(len(values)))
    mean, std = np.nan_to_num([(own.mean, own.std) for own in spread]).T
    order = x.argsort()
    axes.errorbar(
        x[order],
        mean[order],
        yerr=std[order],
        fmt="o-" if numeric else "o",
        capsize=4,
        color=plots.GREEN,
    )
    if not numeric:
        axes.set_xticks(x, [_cell(value)[-16:] for value in values], parse_math=False)
    axes.ticklabel_format(axis="y", useOffset=False)
    axes.margins(x=0.1)
    return plots.figure(caption, axes, small=True)


def _spread_table(measure: str, spread: list[Spread]) -> Table:
    pattern = ".1f" if measure == "trees" else ".6f"
    rows = [
        [
            *map(_cell, own.values.values()),
            number(own.mean, pattern),
            number(own.std, pattern),
            str(own.jobs),
        ]
        for own in spread
    ]
    return Table(_LABELS[measure], [*spread[0].values, "Mean", "Std", "Jobs"], rows)


def _words(values: dict[str, Any], keys: list[str]) -> str:
    return " ".join(f"{key}={_cell(values[key]) or 'null'}" for key in keys if key in values)


def _cell(value: Any) -> str:
    if isinstance(value, float):
        return number(value, ".5g")
    return "" if value is None else str(value)
