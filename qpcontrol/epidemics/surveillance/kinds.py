"""Telling whether a series is a running total, a count of new events, or a level such as beds occupied."""

from __future__ import annotations

import pandas as pd

from qpcontrol.epidemics.surveillance.names import qualifiers
from qpcontrol.epidemics.surveillance.wording import option

KINDS = ("cumulative", "daily", "level")
COUNTED_EVENTS = ("cases", "deaths", "tests")

# Occupancy can rise for a whole wave. Only a longer rise shows that a hospital series is a running total.
_LONGEST_WAVE = pd.Timedelta(days=120)


def infer_kind(series: str, name: str, values: pd.Series, repairs: list[str]) -> str:
    """The kind of `series`, from what the file calls it and else from its values by region and date."""
    said = qualifiers(name)
    if stated := next((kind for kind in KINDS if kind in said), None):
        return stated
    values = values.dropna()
    steps = values.groupby(level="region").diff()
    rises, falls = steps[steps > 0], -steps[steps < 0]
    moves = len(rises) + len(falls)
    # Revisions make a running total fall now and then, but rarely and by little of what it has gained.
    rising = len(falls) <= max(1, 0.15 * moves) and falls.sum() <= 0.3 * rises.sum()
    if series in COUNTED_EVENTS:
        rising = rising or (len(falls) <= 0.03 * moves and falls.sum() < rises.sum())
        kind, other = ("cumulative", "daily") if rising else ("daily", "cumulative")
        if moves < 10 and "total" not in said:
            advice = option("kind", f"{series}={other}")
            repairs.append(f"{series}: took it as {kind}, though there are few values to tell by; {advice} corrects it")
        return kind
    dates = values.index.get_level_values("date")
    if not rising or moves < 10 or (values < 0).any():
        return "level"
    if series == "hospital":
        if dates.max() - dates.min() < _LONGEST_WAVE or len(falls) > 0.05 * moves:
            return "level"
        repairs.append(
            "hospital: it rises for months on end, so took it as cumulative admissions and not as beds occupied; "
            "--kind hospital=level corrects it"
        )
        return "cumulative"
    return "cumulative" if (values % 1 == 0).all() else "level"
