"""`type = "funnel"`: the relay. Thresholds that are left out are searched for."""

from __future__ import annotations

from typing import Any

import numpy as np

from qpcontrol.errors import InputError
from qpcontrol.modeling.model import Scope
from qpcontrol.policies.funnel import Funnel
from qpcontrol.scenario.sections import PolicySection, Setup
from qpcontrol.simulation.ensemble import simulate_many


class Settings(PolicySection):
    signal: str | None = None
    on_at: float | None = None
    off_at: float | None = None
    on: Any = None
    off: Any = None

    def build(self, setup: Setup) -> Funnel:
        scope = Scope(setup.model)
        gauges = [limit.gauge(scope) for limit in setup.limits.values() if not limit.at_end]
        if self.signal is None and not gauges:
            raise InputError("signal is missing, and there is no limit to take it from")
        signal = gauges[0].label if self.signal is None else self.signal
        if self.on_at is not None and self.off_at is not None:
            return Funnel(setup.model, signal, on_at=self.on_at, off_at=self.off_at, on=self.on, off=self.off)
        gauge = next((gauge for gauge in gauges if gauge.label == signal), None)
        if gauge is None:
            raise InputError(
                f"give on_at and off_at: no limit bounds the signal {signal!r}, so they cannot be searched for"
            )
        arguments = 0.0, setup.model.state(setup.model_start), setup.model.rest, list(scope.values.values())
        value, bound = (float(part) for part in scope.function(gauge.value, gauge.bound)(*arguments))
        # The thresholds are sought between the limit and the far side: zero for a ceiling above zero, else the start.
        far = 0.0 if gauge.upper and bound > 0 else bound + (abs(value - bound) or 1.0) * (-1 if gauge.upper else 1)
        near, gap = np.meshgrid(np.linspace(0.04, 0.98, 48), [0.5, 0.65, 0.8])
        on_at = far + (bound - far) * near.ravel() if self.on_at is None else np.full(near.size, self.on_at)
        off_at = far + (on_at - far) * gap.ravel() if self.off_at is None else np.full(near.size, self.off_at)
        pairs = np.unique([[float(f"{v:.4g}") for v in pair] for pair in zip(on_at, off_at, strict=True)], axis=0)
        pairs = pairs[(pairs[:, 0] - pairs[:, 1]) * (bound - far) > 0]
        if not pairs.size:
            raise InputError("no threshold fits between the given one and the limit; give both on_at and off_at")
        policy = Funnel(setup.model, signal, on_at=pairs[0, 0], off_at=pairs[0, 1], on=self.on, off=self.off)
        thresholds = {"funnel.on_at": pairs[:, 0], "funnel.off_at": pairs[:, 1]}
        runs = simulate_many(setup.plant, policy, setup.start, parameters=thresholds, **setup.options)
        worst = np.max([np.zeros(len(pairs)), *runs.violation.values()], axis=0)
        best = pairs[np.lexsort((runs.cost, worst))[0]]
        setup.remarks.append(
            f"the relay on {signal} turns on at {best[0]:g} and off at {best[1]:g}, the best of {len(pairs)} pairs tried"
        )
        return policy.with_parameters(dict(zip(thresholds, best, strict=True)))
