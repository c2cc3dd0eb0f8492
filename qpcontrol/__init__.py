"""Optimization-based safe control: write a system and its limits once, then filter, simulate and compare."""

from qpcontrol import epidemics
from qpcontrol.constraints.barrier import Barrier
from qpcontrol.modeling.model import Model
from qpcontrol.policies.safety_filter import SafetyFilter
