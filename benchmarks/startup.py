"""From a fresh process to its first input: imports, set-up and one step."""

from functools import partial

import numpy as np

from benchmarks.timing import Row, in_fresh_process, race, row

PROGRAM = "from benchmarks import problems, {0}; print(float({0}.sihrd_filter()(problems.START)[0]))"


def measure() -> list[Row]:
    rivals = (partial(in_fresh_process, PROGRAM.format(side)) for side in ("ours", "with_cbfpy"))
    (ours, peer), answers = race(*rivals, rounds=5)
    np.testing.assert_allclose(*map(float, answers), atol=1e-4)
    work = "a fresh process to its first input, as a share of cbfpy's"
    return [row(work, ours, peer, "s", ours / peer, "< 0.5", ours < peer / 2)]
