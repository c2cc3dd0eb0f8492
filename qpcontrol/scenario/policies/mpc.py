"""`type = "mpc"`."""

from __future__ import annotations

from pydantic import PositiveInt

from qpcontrol.policies.predictive.mpc import MPC
from qpcontrol.scenario.planning import PlanningSection
from qpcontrol.scenario.sections import Setup


class Settings(PlanningSection):
    horizon: PositiveInt = 60
    blocks: PositiveInt | list[PositiveInt] | None = None
    barrier_constraints: bool = False
    substeps: PositiveInt | None = None

    def build(self, setup: Setup) -> MPC:
        shared = self.planned(setup, needs_gains=self.terminal or self.barrier_constraints)
        return MPC(
            setup.model, barriers=self.barrier_constraints, **shared, **self.given("horizon", "blocks", "substeps")
        )
