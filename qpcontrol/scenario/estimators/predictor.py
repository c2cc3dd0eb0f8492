"""`estimator = "predictor"`."""

from __future__ import annotations

from qpcontrol.estimation.predictor import Predictor
from qpcontrol.scenario.sections import EstimatorSection, Setup


class Settings(EstimatorSection):
    along: str | None = None

    def build(self, setup: Setup) -> Predictor:
        return Predictor(self.along)
