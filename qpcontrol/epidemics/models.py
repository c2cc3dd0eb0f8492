"""Built-in epidemic models. In each, the input u in [0, 1] scales transmission by 1 - u."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

from qpcontrol.errors import InputError, unknown
from qpcontrol.modeling.expression import as_expression
from qpcontrol.modeling.model import Model

_INFECTION = "beta0*(1 - u)*S*I/N"


def sir(parameters: Mapping[str, Any] | None = None, /, **named: Any) -> Model:
    """Susceptible, infected, recovered. Parameters: `beta0` (or `beta`), `gamma`, `N`."""
    equations = {"S": f"-{_INFECTION}", "I": f"{_INFECTION} - gamma*I", "R": "gamma*I"}
    return _build(equations, ("beta0", "gamma", "N"), {**(parameters or {}), **named})


def seir(parameters: Mapping[str, Any] | None = None, /, **named: Any) -> Model:
    """SIR with an exposed stage E, left at the rate `sigma`."""
    equations = {"S": f"-{_INFECTION}", "E": f"{_INFECTION} - sigma*E", "I": "sigma*E - gamma*I", "R": "gamma*I"}
    return _build(equations, ("beta0", "sigma", "gamma", "N"), {**(parameters or {}), **named})


def sihrd(parameters: Mapping[str, Any] | None = None, /, **named: Any) -> Model:
    """SIR with hospital H (entered at the rate `lambda`, left at `nu`) and deaths D (at `mu`).

    Equation (4) of Molnár et al., "Safety-critical control of compartmental epidemiological models with measurement
    delays". As a keyword, `lambda` is written `lambda_`.
    """
    equations = {
        "S": f"-{_INFECTION}",
        "I": f"{_INFECTION} - (gamma + lambda + mu)*I",
        "H": "lambda*I - nu*H",
        "R": "gamma*I + nu*H",
        "D": "mu*I",
    }
    return _build(equations, ("beta0", "gamma", "lambda", "nu", "mu", "N"), {**(parameters or {}), **named})


MODELS: dict[str, Callable[..., Model]] = {"sir": sir, "seir": seir, "sihrd": sihrd}


def _build(equations: dict[str, str], needed: tuple[str, ...], given: dict[str, Any]) -> Model:
    """The model, with `beta` accepted for `beta0`. Further parameters are allowed, for formulas and limits."""
    given = {"lambda" if name == "lambda_" else name: value for name, value in given.items()}
    if "beta" in given and "beta0" not in given:
        equations = {state: rate.replace("beta0", "beta") for state, rate in equations.items()}
        needed = tuple("beta" if name == "beta0" else name for name in needed)
    missing = [name for name in needed if name not in given]
    if missing:
        used = {name for value in given.values() if isinstance(value, str) for name in as_expression(value).names}
        stray = [unknown("parameter", name, missing) for name in given if name not in needed and name not in used]
        hint = next((f" ({error})" for error in stray if str(error).endswith("?")), "")
        raise InputError(f"no value for the parameter{'s' * (len(missing) > 1)} {', '.join(missing)}{hint}")
    return Model(equations, {"u": (0, 1)}, given)
