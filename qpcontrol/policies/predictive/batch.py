"""One formula at many points, in machine code where that is possible."""

from __future__ import annotations

import casadi as ca
import numpy as np

from qpcontrol.checks import Array
from qpcontrol.modeling.evaluate import evaluate_many
from qpcontrol.native.kernel import Kernel
from qpcontrol.native.lowering import can_lower
from qpcontrol.native.machine import vector_width

#: A longer formula takes more time to compile than a run is likely to save.
MAX_INSTRUCTIONS = 20_000
_CHUNK = 2048


class Batch:
    """Calls `function(column, shared)` for each column of an array. One thread may use it."""

    def __init__(self, function: ca.Function) -> None:
        self._function, self._run = function, None
        if function.n_instructions() > MAX_INSTRUCTIONS or not can_lower(function):
            return
        self._given, self._answer = np.zeros((function.nnz_in(0), _CHUNK)), np.zeros((function.nnz_out(0), _CHUNK))
        self._shared = np.zeros(1 + function.nnz_in(1))
        kernel = Kernel(vector_width())
        shared = kernel.load("shared", 0, self._shared.size)
        with kernel.count(shared[0], step=kernel.lanes) as index:
            column = kernel.load("given", index, len(self._given), stride=_CHUNK, access="next")
            kernel.store("answer", index, function(column, shared[1:]), stride=_CHUNK, access="next")
        arrays = {"shared": self._shared, "given": self._given, "answer": self._answer}
        self._binding = kernel.compile(thorough=False).bind(arrays)
        self._run = self._binding.run

    def __call__(self, columns: Array, shared: Array) -> Array:
        if self._run is None:
            return evaluate_many(self._function, columns.shape[1], columns.T, shared)[0].T
        result = np.empty((len(self._answer), columns.shape[1]))
        self._shared[1:] = shared
        for start in range(0, columns.shape[1], _CHUNK):
            size = min(_CHUNK, columns.shape[1] - start)
            self._shared[0], self._given[:, :size] = size, columns[:, start : start + size]
            self._run()
            result[:, start : start + size] = self._answer[:, :size]
        return result
