"""Bad input is refused with its name, and importing stays light."""

import inspect
import math
import subprocess
import sys

import numpy as np
import pytest

from qpcontrol.epidemics import gain_design
from qpcontrol.errors import InputError

MATRICES = ("state_weight", "rate_weight", "history_weight", "state_multiplier", "rate_multiplier")
GOOD = {"gains": (0.25, 0.01), "scaled_delay": 1, "infected_bound": 0.03, "max_transmission": 0.25}
GOOD |= dict.fromkeys(MATRICES, np.eye(2))
BAD = {
    "gains": [0.25, (1, 2, 3), (1, math.nan), ("1", "2"), None, (1, (2, 3)), (1j, 1), (1e9, 1)],
    "scaled_delay": [-1, math.inf, math.nan, "5", None, True, 1e4],
    "infected_bound": [0, -0.1, 2e5, math.nan, [0.03]],
    "vertex": [0, 4, 1.0, "1", True],
    "solver": ["osqp", None],
    "input_delay": [-1, math.nan],
    "measurement_delay": [-1, "7"],
    "max_transmission": [0, math.inf],
    "state_weight": [np.eye(3), [[1, 2], [3, 4]], "P"],
    "rate_multiplier": [[[1, math.nan], [0, 1]], None],
}
PUBLIC = {name: getattr(gain_design, name) for name in gain_design.__all__}


@pytest.mark.parametrize(
    ("name", "argument"),
    [(name, argument) for name in PUBLIC for argument in inspect.signature(PUBLIC[name]).parameters if argument in BAD],
)
def test_a_bad_argument_is_named(name, argument):
    good = {key: GOOD[key] for key in inspect.signature(PUBLIC[name]).parameters if key in GOOD}
    for value in BAD[argument]:
        with pytest.raises(InputError, match=argument):
            PUBLIC[name](**good | {argument: value})


def test_the_region_needs_a_delay():
    with pytest.raises(InputError, match="without bound"):
        gain_design.stability_region(scaled_delay=0, infected_bound=0.03)


def test_numpy_values_are_accepted():
    margin = gain_design.delay_margin(np.array([2, 0]), infected_bound=np.array(0.5), vertex=np.int64(2))
    assert margin == pytest.approx(math.pi / 4)


def test_importing_loads_no_cvxpy():
    code = "import sys, qpcontrol.epidemics.gain_design; print('cvxpy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout == "False\n"
