"""`type = "switched_mpc"`."""

from __future__ import annotations

from typing import Any

from pydantic import NonNegativeFloat, PositiveInt

from qpcontrol.errors import InputError
from qpcontrol.policies.predictive.switched import SwitchedMPC
from qpcontrol.scenario.planning import PlanningSection
from qpcontrol.scenario.sections import Setup


class Settings(PlanningSection):
    levels: int | list[Any] = 2
    dwell: NonNegativeFloat | list[NonNegativeFloat] = 0.0
    horizon: PositiveInt = 60
    switch_cost: NonNegativeFloat = 0.0
    width: PositiveInt = 300
    substeps: PositiveInt | None = None

    def build(self, setup: Setup) -> SwitchedMPC:
        if self.max_iterations is not None:
            raise InputError("max_iterations does not apply to switched MPC; width bounds its search")
        own = self.given("levels", "dwell", "horizon", "switch_cost", "width", "substeps")
        return SwitchedMPC(setup.model, **self.planned(setup, needs_gains=self.terminal), **own)
