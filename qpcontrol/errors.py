"""The exceptions and warnings that qpcontrol raises, and help for wording them."""

from __future__ import annotations

import difflib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any


class QpcontrolError(Exception):
    """Root of every exception that qpcontrol raises on purpose."""


class InputError(QpcontrolError, ValueError):
    """Something the user gave is wrong. The message names the cause and the place."""


class UnknownNameError(InputError):
    """A name or key that does not exist, most often a slip of the pen."""


class SolverError(QpcontrolError):
    """No solver gave an answer that passed the checks."""


class SimulationError(QpcontrolError):
    """A run could not be carried to its end."""


class InfeasibleError(QpcontrolError):
    """No input within bounds meets every hard constraint.

    `step` holds the least-violating input (`step.u`), the names in conflict (`step.conflict`) and the QP
    (`step.problem`).
    """

    def __init__(self, message: str, step: Any = None) -> None:
        super().__init__(message)
        self.step = step


class SafetyWarning(UserWarning):
    """A condition that a safety guarantee rests on does not hold."""


def suggest(name: object, known: Iterable[str]) -> str:
    """The end of a message about an unknown name: the closest known one, or else the choices."""
    choices = list(known)
    folded = {choice.casefold(): choice for choice in choices}
    close = difflib.get_close_matches(str(name)[:100].casefold(), folded, n=1)
    if close:
        return f"did you mean {folded[close[0]]!r}?"
    if not choices:
        return "there are none"
    return "the choices are " + ", ".join(choices[:20]) + (", ..." if len(choices) > 20 else "")


def unknown(kind: str, name: object, known: Iterable[str]) -> InputError:
    """The error for a name that is not among `known`."""
    return UnknownNameError(f"unknown {kind} {shorten(name)}; {suggest(name, known)}")


def shorten(value: object, width: int = 80) -> str:
    """`repr(value)`, cut to fit a message."""
    text = repr(value)
    return text if len(text) <= width else text[: width - 3] + "..."


@contextmanager
def place(where: str) -> Iterator[None]:
    """Put `where` in front of the message of any `InputError` raised inside."""
    try:
        yield
    except InputError as error:
        raise type(error)(f"{where}: {error}") from None
