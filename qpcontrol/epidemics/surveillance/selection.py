"""Choosing columns by the names that users type, and rows by their labels."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from qpcontrol.epidemics.surveillance.dates import parse_dates, readings
from qpcontrol.epidemics.surveillance.grid import clean
from qpcontrol.epidemics.surveillance.names import NESTED_PLACES, fold
from qpcontrol.epidemics.surveillance.numbers import to_number
from qpcontrol.epidemics.surveillance.wording import counted, quoted
from qpcontrol.errors import InputError, suggest, unknown


@dataclass(frozen=True)
class Selection:
    """Which rows to keep, and the columns that may still tell apart the rows of one day."""

    where: Mapping[str, tuple[str, ...]]
    exclude: Mapping[str, tuple[str, ...]]
    by: str | None
    sum_over: tuple[str, ...]


def _loosely(text: str) -> object:
    """A number by its value, so that 1, 01 and 1.0 agree, and other text by its letters."""
    number = to_number(text, ".")
    return fold(text) or text if np.isnan(number) else number


def matches(name: str, known: Collection[str]) -> list[str]:
    """Those of `known` that equal `name` but for letter case or, if none does, but for accents and punctuation."""
    keys: tuple[Callable[[str], object], ...] = (str.casefold, _loosely)
    for key in keys:
        target = key(clean(name))
        if found := [text for text in known if key(text) == target]:
            return found
    return []


def find_column(name: str, columns: Iterable[str]) -> str:
    """The column that `name` means: its name, or else its position from 1."""
    known = list(columns)
    found = matches(name, known)
    if len(found) == 1 or name in found:
        return name if name in found else found[0]
    if found:
        raise InputError(f"the column {quoted(name)} may be {' or '.join(map(quoted, found[:5]))}; give its exact name")
    if name.isascii() and name.isdigit() and len(name) < 6 and 1 <= int(name) <= len(known):
        return known[int(name) - 1]
    raise unknown("column", name, known)


def _labels(value: str, column: str, cells: pd.Series, order: str | None) -> list[str]:
    """The cells of a column that `value` means. An ISO date means that day however the file writes it."""
    distinct = list(pd.unique(cells.to_numpy()))
    found = matches(value, distinct)
    if not found and len(days := set(readings(value).values())) == 1:
        dated = parse_dates(distinct, order, lambda _: f"column {quoted(column)}", [])
        found = [text for text, day in dated.items() if day in days]
    if not found:
        choices = [text[:60] for text in distinct[:5000] if text]
        raise InputError(f"no row has {quoted(value)} in column {quoted(column)}; {suggest(value, choices)}")
    return found


def select(cells: pd.DataFrame, selection: Selection, order: str | None, repairs: list[str]) -> np.ndarray:
    """Which rows of `cells` the selection keeps."""
    kept = np.ones(len(cells), dtype=bool)
    settled = {find_column(name, cells.columns) for name in selection.sum_over}
    for conditions, wanted in ((selection.where, True), (selection.exclude, False)):
        for name, values in conditions.items():
            column = find_column(name, cells.columns)
            labels = [label for value in values for label in _labels(value, column, cells[column], order)]
            kept &= cells[column].isin(labels).to_numpy() == wanted
            settled.add(column)
            if not kept.any():
                raise InputError(f"no row is left once the condition on {quoted(column)} joins those before it")

    by = None if selection.by is None else find_column(selection.by, cells.columns)
    places = {fold(name): name for name in cells.columns}
    for column in (places[key] for key in NESTED_PLACES if key in places):
        if column == by or column in settled:
            break
        whole = (cells[column] == "").to_numpy() & kept
        parts = kept & ~whole & (whole.any() if by is None else cells[by].isin(cells[by][whole]).to_numpy())
        if parts.any():
            kept &= ~parts
            repairs.append(
                f"kept the rows for the whole area and left out {counted(int(parts.sum()), 'row')} for its parts, "
                f"which name a {quoted(column)}"
            )
    return kept
