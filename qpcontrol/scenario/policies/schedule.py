"""`type = "schedule"`: a given input, or a linear reopening. With neither, the input stays at rest."""

from __future__ import annotations

from typing import Any

from pydantic import PositiveFloat

from qpcontrol.errors import InputError
from qpcontrol.policies.schedule import Schedule
from qpcontrol.scenario.schema import Section, per_input
from qpcontrol.scenario.sections import PolicySection, Setup


class _Reopening(Section):
    start: Any
    duration: PositiveFloat
    after: float = 0.0


class Settings(PolicySection):
    input: Any = None
    reopening: dict[str, Any] | None = None

    def build(self, setup: Setup) -> Schedule:
        if self.reopening is None:
            return Schedule(setup.model, {} if self.input is None else per_input(self.input, "input"))
        if self.input is not None:
            raise InputError("give input or reopening, not both")
        return Schedule.reopening(setup.model, **dict(_Reopening.read(self.reopening, "reopening")))
