"""A tank that fills at a constant rate. Left alone, its level at time t is start + inflow·t."""

import numpy as np

import qpcontrol as qc

TEXT = """
version = 1
[model]
equations = { level = "inflow - drain" }
inputs = { drain = [0, 2] }
parameters = { inflow = 1 }
[initial]
level = 0
[limits]
rim = "level <= 4"
[simulation]
duration = 4
period = 0.5
substeps = 1
[policies.idle]
type = "schedule"
[policies.cbf]
type = "cbf"
gains = 0.5
[policies.relay]
type = "funnel"
on_at = 3
off_at = 1
"""
INFLOW = {"plant.parameters.inflow": "uniform(0.25, 1.25)"}


def tank(values=None):
    return qc.Scenario.from_text(TEXT).with_values(values or {})


def assert_same(first, second):
    np.testing.assert_array_equal(first.codes, second.codes)
    np.testing.assert_equal(*({name: vars(own) for name, own in side.outcomes.items()} for side in (first, second)))
