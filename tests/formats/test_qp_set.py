"""A file of sequences in format version 1 stays readable."""

from pathlib import Path

import pytest

from qpcontrol.analysis.bench import load_sequences
from qpcontrol.analysis.bench.case import Case


def test_version_1():
    # The filter keeps level <= 4 with gain 0.5 against an inflow of 1, so its row is drain >= 1 - 0.5 (4 - level).
    (sequence,) = load_sequences(Path(__file__).with_name("qp-set-1.npz"))
    assert (sequence.name, sequence.family, sequence.problems[0].names) == ("tank", "recorded", ("rim",))
    drains = [problem.layout.unscale(Case.of(problem).reference)[0] for problem in sequence.problems]
    assert drains == pytest.approx([max(0, 1 - 0.5 * (4 - level)) for level in (0, 3, 4)])
