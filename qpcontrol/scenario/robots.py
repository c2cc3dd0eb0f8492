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
one limit keeps each pair apart. A barrier filter stalls where robots meet head on, so the wanted velocity bears \\
to the right. The cost is each robot's distance from its goal plus its squared speed."""

[model.equations]
{equations}

[model.inputs]
{inputs}

# Each robot's goal, its distance from there (rounded off near zero), and its wanted velocity.
[model.parameters]
swerve = 0.1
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
nominal = {wanted}

[policies.unfiltered]
type = "schedule"
input = {wanted}

[policies.mpc]
type = "mpc"
horizon = 8
period = 0.5
'''
_STEERING = """far{k} = "sqrt(1 + (goal_x{k} - x{k})^2 + (goal_y{k} - y{k})^2)"
wanted_x{k} = "(goal_x{k} - x{k} + swerve*(goal_y{k} - y{k}))/far{k}"
wanted_y{k} = "(goal_y{k} - y{k} - swerve*(goal_x{k} - x{k}))/far{k}\""""


def swapping_robots(count: int) -> Scenario:
    """`count` robots that swap places across a circle: twice as many inputs, and a limit for each pair."""
    count = checks.count(count, "the number of robots", MAX_ROBOTS, least=2)
    robots, radius = range(1, count + 1), 2 + count / 3
    start: dict[str, float] = {}
    for k in robots:
        angle = 2 * math.pi * (k + 0.15 * math.sin(k * k)) / count
        start |= {f"x{k}": round(radius * math.cos(angle), 3), f"y{k}": round(radius * math.sin(angle), 3)}
    text = _TEXT.format(
        count=count,
        equations="\n".join(f'{name} = "v{name}"' for name in start),
        inputs="\n".join(f"v{name} = [-1, 1]" for name in start),
        parameters="\n".join(
            [f"goal_{name} = {-value}" for name, value in start.items()] + [_STEERING.format(k=k) for k in robots]
        ),
        initial="\n".join(f"{name} = {value}" for name, value in start.items()),
        limits="\n".join(
            f'apart_{i}_{j} = "(x{i} - x{j})^2 + (y{i} - y{j})^2 >= 1"' for i, j in itertools.combinations(robots, 2)
        ),
        duration=math.ceil(3 * radius + 4),
        cost="\n" + " +\n".join(f"far{k} - 1 + vx{k}^2 + vy{k}^2" for k in robots),
        wanted="[" + ", ".join(f'"wanted_{name}"' for name in start) + "]",
    )
    return Scenario(tomllib.loads(text), name="robots", text=text)
