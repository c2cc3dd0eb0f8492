"""How `simulate_many` grows with members and steps, on one core."""

from functools import partial

import qpcontrol as qc
from benchmarks import ours
from benchmarks import problems as p
from benchmarks.timing import Row, in_fresh_process, race, row

# Linux gives the high-water mark of this program alone; getrusage would include that of its parent.
MILLION = """
import pathlib, re
from benchmarks import problems, scale
assert len(scale.ensemble(problems.starts(1_000_000), problems.DAYS)) == 1_000_000
print(re.search(r"VmHWM:\\s*(\\d+)", pathlib.Path("/proc/self/status").read_text())[1])
"""
POLICY = ours.sihrd_filter()


def ensemble(states, days):
    return qc.simulate_many(POLICY.model, POLICY, states, days, 1.0, substeps=1, workers=1)


def measure() -> list[Row]:
    megabytes = int(in_fresh_process(MILLION)) * 1024 / 1e6
    few, many = p.starts(100_000), p.starts(1_000_000)
    # The small run is timed ten times over, since a short time would catch the machine's quiet moments more often.
    rivals = partial(ensemble, many, p.DAYS), partial(ensemble, few, 10 * p.DAYS)
    (ten, *others), _ = race(lambda: [len(ensemble(few, p.DAYS)) for _ in range(10)], *rivals, rounds=3)
    base = ten / 10
    rows = [row("1,000,000 members, the process's peak memory", megabytes, None, "MB", None, "< 500", megabytes < 500)]
    for what, time in zip(("members", "steps"), others, strict=True):
        work = f"ten times the {what}, against 100,000 members × 365 steps"
        rows.append(row(work, time, base, "s", time / base, "≤ 11", time <= 11 * base))
    return rows
