"""The compiled path: the closed loop of `general`, as machine code that runs several members at once."""

from qpcontrol.simulation.compiled.design import obstacle
from qpcontrol.simulation.compiled.launch import run_compiled

__all__ = ["obstacle", "run_compiled"]
