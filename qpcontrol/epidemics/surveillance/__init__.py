"""Reading surveillance series from files as health agencies publish them and as people save them."""

from qpcontrol.epidemics.surveillance.reader import FileFormat, read_series
from qpcontrol.epidemics.surveillance.result import Surveillance

__all__ = ["FileFormat", "Surveillance", "read_series"]
