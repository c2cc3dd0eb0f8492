"""Joining files by region: matching names, and reading a table of populations."""

from __future__ import annotations

import os
from collections.abc import Iterable, Sequence

import pandas as pd

from qpcontrol.epidemics.surveillance.grid import read_grid
from qpcontrol.epidemics.surveillance.names import fold
from qpcontrol.epidemics.surveillance.numbers import NumberStyle, parse_numbers, shown_decimal
from qpcontrol.epidemics.surveillance.wording import quoted, some
from qpcontrol.errors import InputError, place
from qpcontrol.files import PathLike, read_bytes

MAX_BYTES = 2**22
_POPULATION = ("pop", "einwohner", "bevolk", "poblacion", "inhabitants", "habitant", "abitanti", "inwoners")


def same_region(name: str, others: Iterable[str]) -> list[str]:
    """Those of `others` that spell `name`: exactly, in another letter case, or with a country's prefix (US-CA)."""
    known = list(others)
    spellings = (str, fold, _plain)
    found = ([other for other in known if spell(other) == spell(name) != ""] for spell in spellings)
    return next(filter(None, found), [])


def read_populations(path: PathLike, regions: Sequence[str]) -> dict[str, float]:
    """The population of those `regions` that a table lists.

    The numbers are in the first column whose name speaks of population, or else the second of two. The regions are in
    the column that names most of them.
    """
    data = read_bytes(path, MAX_BYTES)
    with place(os.fspath(path)):
        grid = read_grid(data, None, None, [])
        width = max(map(len, grid.rows))
        table = pd.DataFrame([row + [""] * (width - len(row)) for row in grid.rows], index=grid.lines)
        wanted = {_plain(region) for region in regions}
        listed = {column: table[column].map(_plain).isin(wanted) & (table[column] != "") for column in table}
        names = max(listed, key=lambda column: table[column][listed[column]].nunique())
        if not listed[names].any():
            raise InputError(f"no column names any of the regions {some(list(regions), quoted, 3)}")
        others = table.drop(columns=names)
        above = others.loc[: listed[names].idxmax() - 1].to_numpy().tolist()
        titled = (c for row in above[::-1] for c, title in zip(others, row, strict=True) if _is_population(title))
        numbers = next(titled, others.columns[0] if others.shape[1] == 1 else None)
        if numbers is None:
            raise InputError("no column is called population")
        rows = table[listed[names]]
        style = NumberStyle(None, shown_decimal(rows[numbers].to_numpy()), grid.separator)
        values = parse_numbers(rows[numbers], "population", style, True, lambda row: f"line {rows.index[row]}", [])
        populations = {}
        for region in regions:
            given = set(values[rows[names].isin(same_region(region, rows[names])).to_numpy() & pd.notna(values)])
            if len(given) > 1:
                raise InputError(
                    f"{quoted(region)} has several populations: {some(sorted(given), '{:.15g}'.format, 3)}"
                )
            if given:
                populations[region] = float(given.pop())
        return populations


def _plain(name: str) -> str:
    return fold(name[3:] if name[2:3] == "-" else name)


def _is_population(title: str) -> bool:
    return fold(title).startswith(_POPULATION) or "population" in fold(title)
