"""QP solvers compared on the problems that safety filters pose."""

from qpcontrol.analysis.bench.export import export_qpbenchmark
from qpcontrol.analysis.bench.replay import bench
from qpcontrol.analysis.bench.result import Benchmark
from qpcontrol.analysis.bench.sequence import QPSequence, load_sequences, record, save_sequences

__all__ = ["Benchmark", "QPSequence", "bench", "export_qpbenchmark", "load_sequences", "record", "save_sequences"]
