"""The scenario `robots`, for any number of robots."""

from __future__ import annotations

import itertools
import math
import tomllib

from qpcontrol import checks
from qpcontrol.scenario.study import Scenario

MAX_ROBOTS = 100

_TEXT = '''version = 1
title = "{count} robots swap places"
description = """
Round robots of diameter 1 start on a circle, and each heads for the point opposite. Each sets its own velocity, and \\
one limit keeps each pair apart. The starts are a little uneven, since a barrier filter stalls in perfect symmetry."""

[model.equations]
{equations}

[model.inputs]
{inputs}

# Each robot's goal, and the velocity that takes it straight there.
[model.parameters]
{parameters}

[initial]
{initial}

[limits]
{limits}

[simulation]
duration = {duration}
period = 0.05
cost = """{cost}"""

[plot]
radius = 0.5

[policies.cbf]
type = "cbf"
gains = 2
nominal = {straight}

[policies.unfiltered]
type = "schedule"
input = {straight}

[policies.mpc]
type = "mpc"
horizon = 8
period = 0.5
'''


def swapping_robots(count: int) -> Scenario:
    """`count` robots that swap places across a circle: twice as many inputs, and a limit for each pair."""
    count = checks.count(count, "the number of robots", MAX_ROBOTS, least=2)
    robots, radius = range(1, count + 1), 2 + count / 3
    start = {}
    for k in robots:
        angle = 2 * math.pi * (k + 0.15 * math.sin(k * k)) / count
        start |= {f"x{k}": round(radius * math.cos(angle), 3), f"y{k}": round(radius * math.sin(angle), 3)}
    distances = {k: f"(goal_x{k} - x{k})^2 + (goal_y{k} - y{k})^2" for k in robots}
    text = _TEXT.format(
        count=count,
        equations="\n".join(f'{name} = "v{name}"' for name in start),
        inputs="\n".join(f"v{name} = [-1, 1]" for name in start),
        parameters="\n".join(
            [f"goal_{name} = {-value}" for name, value in start.items()]
            + [f'pace{k} = "1/sqrt(1 + {distances[k]})"' for k in robots]
            + [f'straight_{axis}{k} = "pace{k}*(goal_{axis}{k} - {axis}{k})"' for k in robots for axis in "xy"]
        ),
        initial="\n".join(f"{name} = {value}" for name, value in start.items()),
        limits="\n".join(
            f'apart_{i}_{j} = "(x{i} - x{j})^2 + (y{i} - y{j})^2 >= 1"' for i, j in itertools.combinations(robots, 2)
        ),
        duration=math.ceil(3 * radius + 4),
        cost="\n" + " +\n".join(f"1 - pace{k}^2 + vx{k}^2 + vy{k}^2" for k in robots),
        straight="[" + ", ".join(f'"straight_{name}"' for name in start) + "]",
    )
    return Scenario(tomllib.loads(text), name="robots", text=text)
