"""Maps of where a safety filter is feasible and safe, beside what any policy could do."""

from qpcontrol.analysis.feasibility.mapping import FeasibilityMap, feasibility_map
from qpcontrol.analysis.feasibility.plane import Axis
from qpcontrol.analysis.feasibility.search import Search, find_infeasible

__all__ = ["Axis", "FeasibilityMap", "Search", "feasibility_map", "find_infeasible"]
