"""`estimator = "observer_predictor"`: the SIR observer that bridges both delays."""

from __future__ import annotations

from pydantic import PositiveFloat

from qpcontrol.epidemics.sir_control import ObserverPredictor
from qpcontrol.scenario.estimating import TrackingSection
from qpcontrol.scenario.sections import Setup


class Settings(TrackingSection):
    gains: list[PositiveFloat] | None = None
    population: PositiveFloat | None = None
    infected_bound: PositiveFloat | None = None

    def build(self, setup: Setup) -> ObserverPredictor:
        options = self.given("gains", "population", "infected_bound")
        observer = ObserverPredictor(initial=self.first_estimate(setup), **options)
        if self.gains is None:
            setup.remarks.append(
                "the observer-predictor is given no gains, so they are designed for the delays and for at most "
                f"{100 * observer.infected_bound:g} % infected"
            )
        return observer
