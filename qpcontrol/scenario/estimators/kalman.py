"""`estimator = "kalman"`: the extended Kalman filter."""

from __future__ import annotations

from typing import Any

from pydantic import NonNegativeFloat

from qpcontrol.estimation.kalman import KalmanFilter
from qpcontrol.scenario.estimating import TrackingSection
from qpcontrol.scenario.sections import Setup


class Settings(TrackingSection):
    outputs: list[str] | str | None = None
    spread: Any = None
    model_error: NonNegativeFloat | None = None
    process_noise: Any = None
    nonnegative: bool = True

    def build(self, setup: Setup) -> KalmanFilter:
        options = self.given("outputs", "spread", "model_error", "process_noise", "nonnegative")
        return KalmanFilter(self.first_estimate(setup), **options)
