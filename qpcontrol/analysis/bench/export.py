"""Sequences as a test set of qpbenchmark."""

from __future__ import annotations

import json
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from qpcontrol.analysis.bench.case import Case
from qpcontrol.analysis.bench.sequence import QPSequence, as_sequences
from qpcontrol.files import PathLike, file_names, replacing, write_text

# qpbenchmark looks for the class whose name is the file's, in title case.
_TEST_SET = '''"""Safety-filter problems from qpcontrol.

Run: qpbenchmark qpcontrol_set.py --results-path results.csv run
"""

import json
from pathlib import Path

import qpbenchmark

HERE = Path(__file__).resolve().parent


class QpcontrolSet(qpbenchmark.TestSet):
    title = "Safety-filter problems from qpcontrol"
    description = "The steps of closed loops, in order. Each has a verified solution."
    sparse_only = False

    def __iter__(self):
        for name in json.loads((HERE / "problems.json").read_text("utf-8"))["problems"]:
            problem = qpbenchmark.Problem.load(str(HERE / "data" / f"{name}.npz"))
            problem.A = problem.b = None
            if not problem.h.size:
                problem.G = problem.h = None
            yield problem
'''


def export_qpbenchmark(folder: PathLike, sequences: QPSequence | Iterable[QPSequence], *, scaled: bool = True) -> int:
    """Write the problems as a test set of qpbenchmark, and return their number.

    qpbenchmark takes every problem to have a solution, so only those with a verified one are written.
    """
    given, names = as_sequences(sequences), []
    stems = file_names(sequence.name for sequence in given)
    for sequence in given:
        for step, case in enumerate(map(Case.of, sequence.problems)):
            if case.truth != "feasible":
                continue
            program = case.scaled if scaled else case.unscaled
            names.append(f"{stems[sequence.name]}-{step:06d}")
            with replacing(Path(folder, "data", f"{names[-1]}.npz")) as stream:
                np.savez_compressed(
                    stream,
                    P=program.hessian,
                    q=program.gradient,
                    G=-program.matrix,
                    h=-program.minimum,
                    A=np.zeros((0, program.gradient.size)),
                    b=np.zeros(0),
                    lb=program.lower,
                    ub=program.upper,
                )
    write_text(Path(folder, "problems.json"), json.dumps({"version": 1, "scaled": scaled, "problems": names}, indent=0))
    write_text(Path(folder, "qpcontrol_set.py"), _TEST_SET)
    return len(names)
