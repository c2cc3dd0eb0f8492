import contextlib
import signal
import time

import pytest

import qpcontrol as qc
from qpcontrol import interrupts
from qpcontrol.interrupts import heeding_interrupts
from qpcontrol.scenario.sweeps import sweep

TANK = """version = 1
model = { equations = { level = "1 - drain" }, inputs = { drain = [0, 2] } }
initial = { level = 0 }
limits = { rim = "level <= 4" }
simulation = { duration = 2, period = 1 }
policies.cbf = { type = "cbf", gains = 0.5 }
"""


@pytest.fixture(autouse=True)
def usual_handler():
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    assert signal.signal(signal.SIGINT, before) is signal.default_int_handler
    interrupts.stop_if_interrupted()


def lose_an_interrupt():
    with contextlib.suppress(KeyboardInterrupt):
        signal.raise_signal(signal.SIGINT)


def test_an_interrupt_that_is_dropped_comes_again(monkeypatch):
    monkeypatch.setattr(interrupts, "REMINDER", 0.01)
    with pytest.raises(KeyboardInterrupt), heeding_interrupts():
        lose_an_interrupt()
        for _ in range(1000):
            time.sleep(0.01)
        monkeypatch.undo()
    assert interrupts.REMINDER == 0.01


def test_an_interrupt_that_became_another_error_is_an_interrupt():
    with pytest.raises(KeyboardInterrupt), heeding_interrupts():
        lose_an_interrupt()
        raise SystemError


def test_a_sweep_stores_no_chunk_after_a_lost_interrupt(tmp_path, monkeypatch):
    monkeypatch.setattr(interrupts, "REMINDER", 100)

    def progress(what, _):
        if " runs" in what:
            lose_an_interrupt()

    with pytest.raises(KeyboardInterrupt):
        sweep(qc.Scenario.from_text(TANK), {"initial.level": [0, 1]}, folder=tmp_path, progress=progress)
    assert (tmp_path / "sweep.npz").exists() and not list(tmp_path.glob("chunks/*"))
