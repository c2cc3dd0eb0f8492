"""Epidemic control: models, theory, surveillance data and fitting.

Each name and subpackage is imported when it is first used.
"""

import importlib
import typing

if typing.TYPE_CHECKING:
    from qpcontrol.epidemics import heterogeneous
    from qpcontrol.epidemics.final_limit import FinalSize
    from qpcontrol.epidemics.flows import compartmental
    from qpcontrol.epidemics.groups import grouped
    from qpcontrol.epidemics.models import heterogeneous_testing, seir, sidarthe, sihrd, sir, sird
    from qpcontrol.epidemics.outlook import final_size, intervention_duration, reproduction_number, stability
    from qpcontrol.epidemics.schedules import seasonal_forcing, shield_immunity
    from qpcontrol.epidemics.vector_sir import VectorSIR

__all__ = [
    "FinalSize",
    "VectorSIR",
    "compartmental",
    "final_size",
    "grouped",
    "heterogeneous",
    "heterogeneous_testing",
    "intervention_duration",
    "reproduction_number",
    "seasonal_forcing",
    "seir",
    "shield_immunity",
    "sidarthe",
    "sihrd",
    "sir",
    "sird",
    "stability",
]
_HOMES = {
    "final_limit": "FinalSize",
    "flows": "compartmental",
    "groups": "grouped",
    "models": "heterogeneous_testing seir sidarthe sihrd sir sird",
    "outlook": "final_size intervention_duration reproduction_number stability",
    "schedules": "seasonal_forcing shield_immunity",
    "vector_sir": "VectorSIR",
}
_MODULE_OF = {name: module for module, names in _HOMES.items() for name in names.split()}
_PACKAGES = ("advice", "fitting", "gain_design", "heterogeneous", "icu", "sir_control", "surveillance")


def __getattr__(name: str) -> typing.Any:
    if name in _PACKAGES:
        return importlib.import_module(f"{__name__}.{name}")
    if name not in _MODULE_OF:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    globals()[name] = getattr(importlib.import_module(f"{__name__}.{_MODULE_OF[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return sorted({*__all__, *_PACKAGES})
