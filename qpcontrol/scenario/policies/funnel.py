"""`type = "funnel"`: the relay. Thresholds that are left out are searched for."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from qpcontrol.analysis.points import Points
from qpcontrol.analysis.tuning.knobs import Knob
from qpcontrol.analysis.tuning.trials import Judge, search
from qpcontrol.constraints.limit import Gauge, Limit
from qpcontrol.errors import InputError
from qpcontrol.modeling.model import Model, Scope
from qpcontrol.policies.funnel import Funnel
from qpcontrol.scenario.sections import PolicySection, Setup
from qpcontrol.simulation.loop import closed_loop

#: `off_at` lies this share of the way from the far side to `on_at`. A narrower gap would only chatter.
GAP = 0.3, 0.8
ON, OFF = "funnel.on_at", "funnel.off_at"


class Settings(PolicySection):
    signal: str | None = None
    on_at: float | None = None
    off_at: float | None = None
    on: Any = None
    off: Any = None

    def build(self, setup: Setup) -> Funnel:
        signal = signal_of(self.signal, setup.model, setup.limits)
        if self.on_at is not None and self.off_at is not None:
            return Funnel(setup.model, signal, on_at=self.on_at, off_at=self.off_at, on=self.on, off=self.off)
        span = limit_span(signal, setup.model, setup.limits, setup.model_start)
        if span is None:
            raise InputError(
                f"give on_at and off_at: no limit bounds the signal {signal!r}, so they cannot be searched for"
            )
        far, bound = span
        if self.on_at is not None:
            # A threshold beyond the far side moves that side with it.
            far = far if (self.on_at - far) * (bound - far) > 0 else self.on_at - (bound - far)
            knobs, bound = [Knob(OFF, *GAP, origin=far, toward=self.on_at)], self.on_at
        elif self.off_at is not None:
            if (bound - self.off_at) * (bound - far) <= 0:
                raise InputError("no threshold fits between off_at and the limit; give both on_at and off_at")
            knobs, far = [Knob(ON, 0.1, 1.0, origin=self.off_at, toward=bound)], self.off_at
        else:
            knobs = threshold_knobs(far, bound)
        policy = Funnel(setup.model, signal, on_at=bound, off_at=far, on=self.on, off=self.off)
        judge = Judge(closed_loop(setup.plant, policy, **setup.options), setup.options, Points(setup.start[None, :]))
        trials = search(judge, knobs, 400 if judge.compiles() else 40, seed=0)
        policy = policy.with_parameters(dict(zip((knob.name for knob in knobs), trials[0].values, strict=True)))
        setup.remarks.append(
            f"the relay on {signal} turns on at {policy.parameters[ON]:g} and off at {policy.parameters[OFF]:g}, "
            f"the best of {len(trials)} pairs tried"
        )
        return policy


def signal_of(given: str | None, model: Model, limits: Mapping[str, Limit]) -> str:
    """The relay's signal: by default, what the first limit bounds."""
    gauges = [] if given is not None else _gauges(Scope(model), limits)
    if given is None and not gauges:
        raise InputError("signal is missing, and there is no limit to take it from")
    return gauges[0].label if given is None else given


def limit_span(signal: str, model: Model, limits: Mapping[str, Limit], start: Any) -> tuple[float, float] | None:
    """The far side and the limit, between which thresholds are sought; None if no limit bounds the signal.

    The far side is zero for a ceiling above zero, and else the signal's first value.
    """
    scope = Scope(model)
    gauge = next((gauge for gauge in _gauges(scope, limits) if gauge.label == signal), None)
    if gauge is None:
        return None
    arguments = 0.0, model.state(start), model.rest, list(scope.values.values())
    value, bound = (float(part) for part in scope.function(gauge.value, gauge.bound)(*arguments))
    return 0.0 if gauge.upper and bound > 0 else bound + (abs(value - bound) or 1.0) * (-1 if gauge.upper else 1), bound


def threshold_knobs(far: float, bound: float) -> list[Knob]:
    """Both thresholds, with `off_at` always on the far side of `on_at`."""
    return [Knob(ON, 0.02, 1.0, origin=far, toward=bound), Knob(OFF, *GAP, origin=far, toward=ON)]


def _gauges(scope: Scope, limits: Mapping[str, Limit]) -> list[Gauge]:
    return [limit.gauge(scope) for limit in limits.values() if not limit.at_end]
