"""`estimator = "observer"`: the SIR observer, from infected counts."""

from __future__ import annotations

from pydantic import PositiveFloat

from qpcontrol.epidemics.sir_control import Observer
from qpcontrol.scenario.estimating import TrackingSection
from qpcontrol.scenario.sections import Setup


class Settings(TrackingSection):
    gains: list[PositiveFloat] | None = None
    population: PositiveFloat | None = None

    def build(self, setup: Setup) -> Observer:
        return Observer(initial=self.first_estimate(setup), **self.given("gains", "population"))
