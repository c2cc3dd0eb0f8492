"""`type = "cbf"`: the safety filter."""

from __future__ import annotations

from typing import Any

from pydantic import PositiveFloat

from qpcontrol.constraints.lyapunov import Lyapunov
from qpcontrol.policies.safety_filter import SafetyFilter
from qpcontrol.scenario.barriers import BarrierSection
from qpcontrol.scenario.schema import Section, per_input
from qpcontrol.scenario.sections import Setup


class _Goal(Section):
    function: str
    rate: PositiveFloat | str = 1.0
    penalty: PositiveFloat = 100.0
    slack: str = "quadratic"


class Settings(BarrierSection):
    slack: str | dict[str, str] | None = None
    priority: float | dict[str, float] | None = None
    goals: dict[str, Any] | None = None
    nominal: Any = None
    weights: Any = None
    maximize: str | None = None
    minimize: str | None = None
    solver: str = "auto"
    solver_options: dict[str, Any] | None = None

    def build(self, setup: Setup) -> SafetyFilter:
        barriers: list[Any] = self.barriers(setup, self.gains, slack=self.slack, priority=self.priority)
        goals = [
            Lyapunov(**dict(_Goal.read(table, f"goals.{name}")), name=name)
            for name, table in (self.goals or {}).items()
        ]
        return SafetyFilter(
            setup.model,
            [*barriers, *goals, *setup.constraints],
            nominal=None if self.nominal is None else per_input(self.nominal, "nominal"),
            **self.given("weights", "maximize", "minimize", "solver", "solver_options"),
        )
