"""Searching a policy's parameters for the least cost with every limit kept."""

from qpcontrol.analysis.tuning.knobs import Knob
from qpcontrol.analysis.tuning.tuner import Outcome, Tuning, tune

__all__ = ["Knob", "Outcome", "Tuning", "tune"]
