"""qpcontrol in other tools: python-control, Gymnasium and plain C."""

from __future__ import annotations

import typing

from qpcontrol.interop.c_export import export_c
from qpcontrol.interop.python_control import from_control, to_control

if typing.TYPE_CHECKING:
    from qpcontrol.interop.gym import FilterActions

__all__ = ["FilterActions", "export_c", "from_control", "to_control"]


def __getattr__(name: str) -> typing.Any:
    # The wrapper's base class is Gymnasium's, so its module is imported only on demand.
    if name != "FilterActions":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from qpcontrol.interop.gym import FilterActions

    return FilterActions
