"""What lies ahead of a state, for any model of the vectorised SIR class. The input `u` is held, by default at rest."""

from __future__ import annotations

from collections.abc import Collection
from typing import Any

import casadi as ca
import numpy as np

from qpcontrol.checks import Array, positive
from qpcontrol.epidemics._outcome import Outcome
from qpcontrol.epidemics._structure import recognise
from qpcontrol.epidemics.vector_sir import classify, spectral_radius
from qpcontrol.errors import InputError
from qpcontrol.modeling.model import Model, Scope


def reproduction_number(model: Model, x: Any, u: Any = None) -> float:
    """The spectral radius of -T·A⁻¹·B·diag(S) at the state `x`. It is R0 where everyone is susceptible."""
    outcome = _outcome(model)
    return spectral_radius(_evaluate(outcome, outcome.gain(outcome.transmission), x, u))


def stability(model: Model, x: Any, u: Any = None) -> str:
    """The class of the equilibrium with the susceptibles of `x` and no infected, as for `VectorSIR.stability`."""
    return classify(reproduction_number(model, x, u))


def final_size(model: Model, x: Any, u: Any = None) -> dict[str, float]:
    """The value of each state as t → ∞, from the state `x`."""
    outcome = _outcome(model, getattr(model, "states", ()))
    finals = outcome.final_state(outcome.lost(outcome.exposure(outcome.transmission)))
    return dict(zip(finals, _evaluate(outcome, ca.vertcat(*finals.values()), x, u).ravel().tolist(), strict=True))


def intervention_duration(model: Model, x: Any, limit: float) -> float:
    """For how long the infected must be held at `limit` until they fall unaided, from the state `x`.

    This is the estimate T = N/(β0·Imax)·(β0·S0/(γ·N) - 1) of Ames et al., with γ the whole rate at which I is left,
    and zero past herd immunity. It is exact if I starts at the limit, and too short if I nears the limit slowly.
    """
    most, structure = positive(limit, "the limit"), recognise(model)
    state = _populations(model, x, [*structure.susceptible, *structure.infected])
    transmission, flows, shares, _, _ = structure.numbers(model, state, model.rest)
    infectious = np.flatnonzero(transmission.any(axis=0) | ca.DM(structure.matrices.sparsity_out(0), 1).full().any(0))
    k = infectious[0]
    if len(structure.susceptible) > 1 or infectious.size > 1 or np.count_nonzero(flows[k]) > 1:
        raise InputError("the estimate needs one group of susceptibles and one infectious stage, as in SIR and SIHRD")
    growth = shares[k, 0] * transmission[0, k] * state[structure.susceptible[0]] / -flows[k, k]
    return float((growth - 1) / (transmission[0, k] * most)) if growth > 1 else 0.0


def _outcome(model: Model, wanted: Collection[str] = ()) -> Outcome:
    structure = recognise(model, wanted)
    return Outcome(Scope(model), structure)


def _evaluate(outcome: Outcome, formula: ca.SX, x: Any, u: Any) -> Array:
    model, structure = outcome.scope.model, outcome.structure
    state = _populations(model, x, [*structure.susceptible, *structure.infected])
    held = model.rest if u is None else model.admissible(u)
    transmission = structure.numbers(model, state, held)[0]
    if not (np.isfinite(transmission) & (transmission >= 0)).all():
        raise InputError(f"transmission is negative or not finite at this state and the input {held.tolist()}")
    return outcome.scope.function(formula)(0, state, held, list(model.parameters.values())).full()


def _populations(model: Model, x: Any, indices: list[int]) -> Array:
    state = model.state(x)
    for k in indices:
        if state[k] < -1e-9 * np.abs(state).max():
            raise InputError(f"the state {model.states[k]} must be zero or more, got {state[k]:g}")
    return state
