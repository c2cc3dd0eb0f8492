"""Cells to numbers: decimal marks, thousands separators, and the ways of writing "no value"."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from qpcontrol.epidemics.surveillance.wording import counted, lines, quoted, some
from qpcontrol.errors import InputError

_MISSING = re.compile(
    r"[-–—.?:*x_/]{0,3}|n[./]?[adr]\.?|nan|nat|<na>|null|none|nil|\\n|k\. ?a\.|s/d|missing|unknown|not available"
    r"|not reported|no data|suppressed|\[[a-z]\]|#[a-z/0 ]{2,12}[!?]?|[<≤]=? ?\d{1,2}",
    re.IGNORECASE,
)
_FOOTNOTE = re.compile(r"(?<=\d) ?(?:[*†‡%]{1,3}|\([a-z]\)|\[\w{1,2}\]|[¹²³⁰⁴-⁹]{1,2})$")


def _pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    # Groups of two before the last group of three are India's way of writing.
    grouped = rf"[1-9]\d{{0,2}}(?P<mark>[{thousands} '’])(?:(?:\d{{3}}(?P=mark))*|(?:\d\d(?P=mark))+)\d{{3}}"
    return re.compile(rf"[-+]?(?:(?:{grouped}|\d+)(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][-+]?\d+)?", re.ASCII)


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_LARGEST = 1e100  # Far above any count, and low enough that no sum overflows.
_OTHER = {".": ",", ",": "."}


@dataclass(frozen=True)
class NumberStyle:
    """What is known of a file's numbers: the decimal mark stated, the one its cells show, and its separator."""

    stated: str | None
    shown: str | None
    separator: str


def is_missing(text: str) -> bool:
    """Whether `text` is a way of writing that there is no value. A suppressed count (`<5`) is one."""
    return _MISSING.fullmatch(text) is not None


def to_number(text: str, decimal: str) -> float:
    """The value of `text` under a decimal mark, or NaN where it is no finite number."""
    if len(text) > 60:
        return math.nan
    if text.isascii() and text.isdigit():
        return float(text)
    found = _PATTERNS[decimal].fullmatch(_FOOTNOTE.sub("", text).replace("−", "-"))
    if not found:
        return math.nan
    value = float((found[0].replace(found["mark"], "") if found["mark"] else found[0]).replace(",", "."))
    return value if abs(value) < _LARGEST else math.nan


def is_number(text: str) -> bool:
    """Whether `text` is a number under either decimal mark."""
    return not (math.isnan(to_number(text, ".")) and math.isnan(to_number(text, ",")))


def shown_decimal(cells: Iterable[str]) -> str | None:
    """The decimal mark of most of those cells that can be read in one way only."""
    votes = sum(math.isnan(to_number(cell, ",")) - math.isnan(to_number(cell, ".")) for cell in set(cells))
    return "." if votes > 0 else "," if votes < 0 else None


def _smoother(readings: dict[str, np.ndarray]) -> str | None:
    """The mark under which neighbours are alike: `990, 1.120` has a thousands point and `1, 1.143` has not."""
    point, comma = readings["."], readings[","]
    positive = (point > 0) & (comma > 0)
    point, comma = point[positive], comma[positive]
    meets = np.diff((point != comma).astype(int)) != 0
    if not meets.any():
        return None
    jumps = {mark: np.median(np.abs(np.diff(np.log10(values)))[meets]) for mark, values in ((".", point), (",", comma))}
    return next((mark for mark in jumps if jumps[mark] < 1 and jumps[_OTHER[mark]] > 2), None)


def _usual_decimal(cell: str, style: NumberStyle, whole: bool) -> str | None:
    """The mark for a column of cells like `1.234`, where the file's separator and the kind of series agree on it."""
    usual = "," if style.separator == ";" else "."
    if whole:
        return None if usual in cell else usual
    return usual if usual in cell or style.separator == "," else None


def parse_numbers(
    cells: pd.Series, name: str, style: NumberStyle, whole: bool, where: Callable[[int], str], repairs: list[str]
) -> np.ndarray:
    """The values of the cells of one series, NaN where missing.

    `cells` is indexed by line, `whole` says that they count people, and `where` words the place of a position.
    """
    codes, distinct = pd.factorize(cells.to_numpy())
    values = {mark: np.array([to_number(text, mark) for text in distinct], dtype=float) for mark in _PATTERNS}
    unread = {mark: np.isnan(values[mark]) for mark in values}
    twofold = (values["."] != values[","]) & ~unread["."] & ~unread[","]

    def first(flags: np.ndarray) -> tuple[str, str]:
        position = int(np.argmax(flags[codes]))
        return where(position), cells.iloc[position]

    votes = int(unread[","].sum()) - int(unread["."].sum())
    decimal = style.stated or ("." if votes > 0 else "," if votes < 0 else None)
    if decimal is None and twofold.any():
        place, cell = first(twofold)
        decimal = _smoother({mark: values[mark][codes] for mark in values})
        decimal = decimal or style.shown or _usual_decimal(cell, style, whole)
        if decimal is None:
            raise InputError(
                f"{place}: {quoted(cell)} is ambiguous, since it may be {to_number(cell, '.'):g} or "
                f"{to_number(cell, ','):g}; give --decimal point or --decimal comma"
            )
        repairs.append(f"{name}: took {quoted(cell)} as {to_number(cell, decimal):g} (--decimal settles it)")
    elif decimal is not None:
        marked = (values[decimal] != values[_OTHER[decimal]]) & ~unread[decimal]
        if example := next((text for text in distinct[marked] if "," in text or decimal == ","), None):
            repairs.append(f"{name}: read numbers like {quoted(example)} as {to_number(example, decimal):.15g}")
    decimal = decimal or "."

    absent = unread[decimal] & np.array([is_missing(text) for text in distinct], dtype=bool)
    if (bad := unread[decimal] & ~absent).any():
        place, cell = first(bad)
        mark = "point" if decimal == "." else "comma"
        cause = f" with a decimal {mark} (see --decimal)" if is_number(cell) else ""
        raise InputError(f"{place}: {quoted(cell)} is not a number{cause}; correct the cell, or leave it empty")
    if (worded := absent & (distinct != "")).any():
        at = cells.index[worded[codes]]
        repairs.append(f"{name}: took {some(distinct[worded])} as missing in {counted(len(at), 'cell')} ({lines(at)})")
    if (noted := np.array([bool(_FOOTNOTE.search(text)) for text in distinct], dtype=bool) & ~absent).any():
        repairs.append(f"{name}: dropped the sign after {some(distinct[noted])} ({lines(cells.index[noted[codes]])})")
    return values[decimal][codes]
