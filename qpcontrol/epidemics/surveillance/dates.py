"""Cells to calendar days. The order of day and month is decided once for a whole column, never cell by cell."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from datetime import date, timedelta
from functools import lru_cache

from qpcontrol.epidemics.surveillance.names import fold
from qpcontrol.epidemics.surveillance.wording import quoted
from qpcontrol.errors import InputError

ORDERS = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}

_MONTH_NAMES = (
    "january januar jänner janvier enero gennaio janeiro januari",
    "february februar février febrero febbraio fevereiro februari",
    "march märz mrz mars marzo março maart mrt",
    "april avril abril aprile",
    "may mai mayo maggio maio mei",
    "june juni juin junio giugno junho",
    "july juli juillet julio luglio julho",
    "august août agosto augustus",
    "september septembre septiembre settembre setembro",
    "october oktober octobre octubre ottobre outubro",
    "november novembre noviembre novembro",
    "december dezember décembre diciembre dicembre dezembro",
)
_MONTHS = {
    fold(name)[:length]: number
    for number, names in enumerate(_MONTH_NAMES, 1)
    for name in names.split()
    for length in (3, 4, None)
    if fold(name)[:length] != "jui"  # juin or juillet
}
_TIME = re.compile(
    r"(?:T|,? |:)\d{1,2}:\d\d(?::\d\d(?:[.,]\d+)?)? ?(?:[AP]M)? ?(?:[A-Z]{1,4})?(?:[-+]\d\d(?::?\d\d)?)?$", re.I
)
_WEEKDAY = re.compile(r"(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? ", re.I)
# R and SQL put X or _ before a column's name where it begins with a digit.
_NUMERIC = re.compile(r"[X_]?(\d{1,4}) ?[-/._年년] ?(\d{1,2}) ?[-/._月월] ?(\d{1,4})[.日일]?", re.ASCII | re.I)
_COMPACT = re.compile(r"((?:19|20)\d\d)(\d\d)(\d\d)(?:\.0+|T?\d{6}Z?)?", re.ASCII)
_WEEK = re.compile(r"(\d{4})-?W(\d\d)(?:-?([1-7]))?", re.ASCII | re.I)
_DOTTED = re.compile(r"\d+\. ?\d+\. ?\d{4}")
_SERIAL = re.compile(r"([2-6]\d{4})(?:[.,]\d+)?", re.ASCII)
_EPOCH = re.compile(r"([12]\d{9})(?:\d{3})?(?:\.0+)?", re.ASCII)


def _day(year: str, month: str | int, day: str) -> date | None:
    if len(year) not in (2, 4) or len(day) > 2:
        return None
    full = int(year) if len(year) == 4 else int(year) + (1900 if int(year) >= 69 else 2000)
    try:
        return date(full, int(month), int(day)) if 1700 <= full <= 2200 else None
    except ValueError:
        return None


def _with_month_name(text: str) -> date | None:
    words = re.findall(r"[0-9]+|[^\W\d_]+", text)
    words = [word for word in words if word.casefold() not in ("st", "nd", "rd", "th", "er", "de", "of")]
    digits = [word for word in words if word.isascii() and word.isdigit()]
    if len(words) != 3 or len(digits) != 2:
        return None
    month = _MONTHS.get(fold(next(word for word in words if word not in digits)))
    year, day = digits if len(digits[0]) == 4 else reversed(digits)
    return _day(year, month, day) if month else None


@lru_cache(maxsize=16384)
def _readings(text: str) -> dict[str, date]:
    text = _TIME.sub("", text.rstrip("*†"))
    if weekday := _WEEKDAY.match(text):
        text = text[weekday.end() :]
    if found := _NUMERIC.fullmatch(text) or _COMPACT.fullmatch(text):
        a, b, c = found.groups()
        if len(a) < 4:
            days = {"dmy": _day(c, b, a), "mdy": _day(c, a, b) if len(a) < 3 else None, "ymd": _day(a, b, c)}
            return {order: day for order, day in days.items() if day}
        day = _day(a, b, c)
    elif found := _WEEK.fullmatch(text):
        try:
            day = date.fromisocalendar(int(found[1]), int(found[2]), int(found[3] or 1))
        except ValueError:
            return {}
        day = day if 1700 <= day.year <= 2200 else None
    else:
        day = _with_month_name(text)
    return dict.fromkeys(ORDERS, day) if day else {}


def _from_count(text: str) -> date | None:
    if found := _SERIAL.fullmatch(text):
        return date(1899, 12, 30) + timedelta(int(found[1]))
    if found := _EPOCH.fullmatch(text):
        return date(1970, 1, 1) + timedelta(int(found[1]) // 86400)
    return None


def readings(text: str, counts: bool = False) -> dict[str, date]:
    """The day that `text` names under each order in which it is a date.

    With `counts`, a spreadsheet's serial numbers and Unix times are dates too.
    """
    if not 5 <= len(text) <= 60:
        return {}
    if counts and (day := _from_count(text)):
        return dict.fromkeys(ORDERS, day)
    return _readings(text)


def _span(found: Sequence[dict[str, date]], order: str) -> timedelta:
    days = [cell[order] for cell in found]
    return max(days) - min(days)


def _choose_order(dated: dict[str, dict[str, date]], where: Callable[[str], str], repairs: list[str]) -> str:
    possible, narrowed_by = list(ORDERS), ""
    for text, cell in dated.items():
        remaining = [order for order in possible if order in cell]
        if not remaining:
            raise InputError(
                f"{where(text)}: {quoted(text)} is written {ORDERS[next(iter(cell))]}, but {quoted(narrowed_by)} "
                f"({where(narrowed_by)}) is not; write all dates in one way, such as 2020-03-31"
            )
        if remaining != possible:
            possible, narrowed_by = remaining, text
    found = list(dated.values())
    # Most d/m/yy dates are also yy/m/d dates, but then they scatter over decades.
    if "ymd" in possible[1:] and _span(found, "ymd") >= _span(found, possible[0]):
        possible.remove("ymd")
    doubtful = next((text for text, cell in dated.items() if len({cell[order] for order in possible}) > 1), None)
    if doubtful is None:
        if narrowed_by:
            day = dated[narrowed_by][possible[0]]
            repairs.append(f"read dates {ORDERS[possible[0]]}: {quoted(narrowed_by)} is {day}")
        return possible[0]
    if possible == ["dmy", "mdy"] and all(_DOTTED.match(text) for text in dated):
        repairs.append(f"took dates with dots as day first: {quoted(doubtful)} is {dated[doubtful]['dmy']}")
        return "dmy"
    choices = " or ".join(f"--date-order {order} ({ORDERS[order]}: {dated[doubtful][order]})" for order in possible)
    raise InputError(
        f"{where(doubtful)}: the date {quoted(doubtful)} is ambiguous and no other settles it; give {choices}"
    )


def parse_dates(
    texts: Sequence[str], order: str | None, where: Callable[[str], str], repairs: list[str]
) -> dict[str, date]:
    """The day of each of `texts` that is a date. `where` words the place of a text."""
    dated = {text: cell for text in texts if (cell := readings(text, counts=True))}
    if not dated:
        return {}
    order = order or _choose_order(dated, where, repairs)
    if wrong := next((text for text, cell in dated.items() if order not in cell), None):
        raise InputError(f"{where(wrong)}: {quoted(wrong)} is not a date with the {ORDERS[order]}; check --date-order")
    days = {text: cell[order] for text, cell in dated.items()}
    for pattern, words in (
        (_SERIAL, "spreadsheet serial numbers as dates"),
        (_EPOCH, "Unix times as days in UTC"),
        (_WEEK, "ISO weeks as dates"),
    ):
        if example := next(filter(pattern.fullmatch, days), None):
            repairs.append(f"read {words}: {quoted(example)} is {days[example]}")
    if example := next(filter(_TIME.search, days), None):
        repairs.append(f"dropped the time of day: {quoted(example)} is {days[example]}")
    return days
