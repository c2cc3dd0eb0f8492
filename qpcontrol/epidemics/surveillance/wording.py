"""Lists and counts as they stand in messages."""

from __future__ import annotations

import shlex
from collections.abc import Callable, Iterable
from typing import Any

from qpcontrol.errors import shorten


def quoted(text: object) -> str:
    """A cell or a name, in quotes and of bounded length."""
    return shorten(str(text), 60)


def some(items: Iterable[Any], show: Callable[[Any], str] = quoted, most: int = 5) -> str:
    """The first few items, and how many more there are."""
    every = list(items)
    shown = ", ".join(show(item) for item in every[:most])
    return shown if len(every) <= most else f"{shown} and {len(every) - most} more"


def counted(number: int, noun: str) -> str:
    """`1 row`, `2 rows`."""
    return f"{number} {noun}" if number == 1 else f"{number} {noun}s"


def lines(numbers: Iterable[int]) -> str:
    """`line 3`, `lines 3, 4`."""
    distinct = sorted(set(numbers))
    return ("line " if len(distinct) == 1 else "lines ") + some(distinct, str)


def option(name: str, value: str) -> str:
    """An option as it would be typed in a shell."""
    return f"--{name} {shlex.quote(value[:100])}"
