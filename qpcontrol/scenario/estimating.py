"""What the tables of the observers and the Kalman filter share."""

from __future__ import annotations

from typing import Any

from qpcontrol.checks import Array, vector
from qpcontrol.errors import place
from qpcontrol.scenario.sections import EstimatorSection, Setup


class TrackingSection(EstimatorSection):
    """An estimator with memory. States that `initial` leaves out begin at the scenario's start."""

    initial: dict[str, Any] | None = None

    def first_estimate(self, setup: Setup) -> Array:
        """The first estimate. The run is given the period that such an estimator needs."""
        if setup.options.get("period") is None:
            setup.options["period"] = setup.options["duration"] / 1000
            setup.remarks.append(f"the scenario has no period, so it measures every {setup.options['period']:g}")
        if self.initial is None:
            setup.remarks.append("the estimator is given no initial, so it begins at the true start")
        with place("estimator.initial"):
            return vector(self.initial or {}, setup.model.states, "state", list(setup.model_start.values()))
