"""Sweeps: a scenario run over a grid of its values, over random draws of them, or both."""

from qpcontrol.scenario.sweeps.result import Sweep
from qpcontrol.scenario.sweeps.run import sweep

__all__ = ["Sweep", "sweep"]
