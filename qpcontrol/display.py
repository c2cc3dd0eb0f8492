"""Tables for Jupyter."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from html import escape


def html_table(header: Sequence[str], rows: Iterable[Sequence[str | float]], notes: Iterable[str] = ()) -> str:
    """A table, and `notes` below it. All text is escaped, and none of it is read as mathematics."""
    head, body = _row("th", header), "".join(_row("td", row) for row in rows)
    below = "".join(f"<p>{escape(note)}</p>" for note in notes)
    table = f"<table><thead>{head}</thead><tbody>{body}</tbody></table>"
    return f'<div class="tex2jax_ignore mathjax_ignore">{table}{below}</div>'


def _row(tag: str, cells: Sequence[str | float]) -> str:
    return "<tr>" + "".join(_cell(tag, cell) for cell in cells) + "</tr>"


def _cell(tag: str, cell: str | float) -> str:
    if isinstance(cell, str):
        return f'<{tag} style="text-align: left">{escape(cell)}</{tag}>'
    return f"<{tag}>{cell:,.0f}</{tag}>" if 1e3 <= abs(cell) < 1e12 else f"<{tag}>{cell + 0.0:.4g}</{tag}>"
