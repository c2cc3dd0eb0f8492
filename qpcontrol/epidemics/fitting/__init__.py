"""Fitting a compartmental model, its transmission rate and its reporting delay to surveillance series."""

from qpcontrol.epidemics.fitting.estimate import fit
from qpcontrol.epidemics.fitting.mobility import activity
from qpcontrol.epidemics.fitting.result import Fit
from qpcontrol.epidemics.fitting.scoring import Backtest, backtest
from qpcontrol.epidemics.fitting.synthetic import synthetic_example

__all__ = ["Backtest", "Fit", "activity", "backtest", "fit", "synthetic_example"]
