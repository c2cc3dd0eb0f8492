"""The tables that describe the system: model, plant, start and limits."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from qpcontrol.checks import Array, choice
from qpcontrol.constraints.limit import Limit
from qpcontrol.epidemics.models import MODELS
from qpcontrol.errors import InputError, place, unknown
from qpcontrol.modeling.expression import as_expression
from qpcontrol.modeling.model import Model, Scope
from qpcontrol.scenario.schema import Section, formula


class ModelSection(Section):
    """`[model]`: a built-in `name`, or `equations` and `inputs`. With a name, `inputs` gives other bounds."""

    name: str | None = None
    equations: dict[str, Any] | None = None
    inputs: dict[str, Any] | None = None
    parameters: dict[str, Any] = {}  # noqa: RUF012
    rest: Any = None


def read_model(table: Any, where: str) -> Model:
    """The model of a `[model]` table."""
    section = ModelSection.read(table, where)
    parameters = {name: formula(value, f"{where}.parameters.{name}") for name, value in section.parameters.items()}
    equations = {name: formula(value, f"{where}.equations.{name}") for name, value in (section.equations or {}).items()}
    with place(where):
        if (section.name is None) == (section.equations is None):
            raise InputError(f"give either a name ({', '.join(MODELS)}) or the tables of equations and inputs")
        if section.name is None:
            if section.inputs is None:
                raise InputError("the table inputs is missing; give each input's bounds, as in u = [0, 1]")
            return Model(equations, section.inputs, parameters, rest=section.rest)
        model = MODELS[choice(section.name.lower(), list(MODELS), "model")](parameters)
        if section.inputs is None and section.rest is None:
            return model
        bounds: dict[str, Any] = dict(zip(model.inputs, zip(model.lower, model.upper, strict=True), strict=True))
        for name, pair in (section.inputs or {}).items():
            bounds[choice(name, model.inputs, "input")] = pair
        return Model(model.equations, bounds, model.parameters | model.formulas, rest=section.rest)


def read_plant(table: Mapping[str, Any] | None, model_table: Mapping[str, Any], model: Model) -> Model:
    """The simulated system: the model with what `[plant]` changes. A name or equations there replace the model's."""
    if not table:
        return model
    section = ModelSection.read(table, "plant")
    if section.name is not None or section.equations is not None:
        inherited = {"inputs": model_table["inputs"]} if "inputs" in model_table else {}
    else:
        inherited = dict(model_table)
    parameters = {**model_table.get("parameters", {}), **section.parameters}
    plant = read_model({**inherited, **table, "parameters": parameters}, "plant")
    used = {name for item in (*plant.equations.values(), *plant.formulas.values()) for name in item.names}
    for name in section.parameters:
        if name not in used and name not in model_table.get("parameters", {}):
            with place("plant.parameters"):
                raise unknown("parameter", name, model_table.get("parameters", {}))
    return plant


def read_start(table: Mapping[str, Any], plant: Model) -> Array:
    """The first state. A value may be a formula in the numeric parameters and the states above it."""
    known: dict[str, Any] = {}
    for name, value in table.items():
        with place(f"initial.{name}"):
            known[name] = (
                float(as_expression(value).bind(plant.parameters | known)) if isinstance(value, str) else value
            )
    with place("initial"):
        return plant.state(known)


def read_limits(table: Mapping[str, str], plant: Model) -> dict[str, Limit]:
    """The limits by name, each checked against the plant."""
    limits, scope = {}, Scope(plant)
    for name, text in table.items():
        with place(f"limits.{name}"):
            limits[name] = Limit(text, name=name)
            limits[name].gauge(scope)
    return limits
