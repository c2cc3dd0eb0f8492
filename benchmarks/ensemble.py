"""`simulate_many` on 10,000 SIHRD members for 365 days, with one RK4 step a day. The whole call is timed."""

import ctypes
import subprocess
import tempfile
from functools import partial
from pathlib import Path

import numpy as np

import qpcontrol as qc
from benchmarks import ours
from benchmarks import problems as p
from benchmarks.timing import Row, faster, race, row

MEMBERS = 10_000


def measure() -> list[Row]:
    from benchmarks import with_cbfpy

    policy, states, peer = ours.sihrd_filter(), p.starts(MEMBERS), with_cbfpy.sihrd_ensemble()
    run = partial(qc.simulate_many, policy.model, policy, states, p.DAYS, 1.0, substeps=1)
    rivals = partial(run, workers=1), partial(run, workers=2), by_hand(states)
    seconds, (runs, shared, table) = race(*rivals, rounds=61)
    (slow,), (finals,) = race(lambda: np.asarray(peer(states)), rounds=1)
    ends = np.array([runs.final(name) for name in policy.model.states])
    np.testing.assert_array_equal(runs.cost, shared.cost)
    np.testing.assert_allclose(np.vstack([ends, runs.integral("u"), runs.cost]), table[[*range(5), 10, 11]], rtol=1e-9)
    np.testing.assert_allclose(ends.T, finals, rtol=1e-4)
    one, two, hand, slow = (1e9 * time / (MEMBERS * p.DAYS) for time in (*seconds, slow))
    return [
        faster("`simulate_many`, a member's step, against cbfpy under `jit(vmap(scan))`", one, slow, "ns", 300),
        row("the same, as a multiple of a hand-written C loop", one, hand, "ns", one / hand, "≤ 3", one <= 3 * hand),
        faster("the same on two cores, against one core", two, one, "ns", 1.7),
    ]


def by_hand(states):
    """The C loop, compiled for this processor."""
    with tempfile.TemporaryDirectory() as folder:
        source, library = Path(__file__).with_name("loop.c"), f"{folder}/loop.so"
        flags = ["-O3", "-march=native", "-ffast-math", "-fPIC"]
        # Linking with -ffast-math would change the whole process's handling of tiny numbers.
        subprocess.run(["cc", *flags, "-c", source, "-o", f"{folder}/loop.o"], check=True)
        subprocess.run(["cc", "-shared", f"{folder}/loop.o", "-o", library], check=True)
        function = ctypes.CDLL(library).run
    function.argtypes = [ctypes.c_long] * 2 + [np.ctypeslib.ndpointer(float, flags="C")] * 3
    numbers = np.array([p.BETA, p.GAMMA, p.LAMBDA, p.NU, p.MU, p.N, *p.BOUNDS, *p.INNER, *p.OUTER])
    columns, table = states.T.copy(), np.zeros((12, len(states)))

    def run():
        function(len(states), p.DAYS, numbers, columns, table)
        return table

    return run
