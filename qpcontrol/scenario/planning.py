"""What the tables of MPC and the optimum share."""

from __future__ import annotations

from typing import Any

from pydantic import NonNegativeFloat, PositiveInt

from qpcontrol.scenario.barriers import BarrierSection
from qpcontrol.scenario.sections import Setup


class PlanningSection(BarrierSection):
    """A policy that plans. Its gains serve the terminal set, and are by default those of the first `cbf` policy."""

    terminal: bool = False
    cost: str | None = None
    margin: NonNegativeFloat = 1e-4
    max_iterations: PositiveInt | None = None

    def planned(self, setup: Setup, *, needs_gains: bool) -> dict[str, Any]:
        """The arguments that `MPC` and `Optimum` have in common."""
        filters = [section for section in setup.sections.values() if section.type == "cbf"]
        gains = next((s.gains for s in (self, *filters) if isinstance(s, BarrierSection) and s.gains is not None), None)
        limits = self.barriers(setup, gains if needs_gains or self.gains is not None else 1.0)
        if "continuous" not in self.model_fields_set:
            setup.options["continuous"] = False
        if setup.options.get("period") is None:
            setup.options["period"] = setup.options["duration"] / 200
            setup.remarks.append(f"the scenario has no period, so the input is held for {setup.options['period']:g}")
        options = self.given("terminal", "margin", "max_iterations")
        return {"constraints": [*limits, *setup.constraints], "cost": self.cost or setup.options.get("cost"), **options}
