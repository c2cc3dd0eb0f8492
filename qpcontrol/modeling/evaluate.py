"""Calling CasADi functions on NumPy arrays without the cost of its own conversions."""

from __future__ import annotations

from typing import Any

import casadi as ca
import numpy as np

from qpcontrol.checks import Array


class Evaluator:
    """Calls one function through fixed buffers, about 20 times faster than a plain call. One thread may use it.

    Arguments and results are flat arrays of the nonzeros, column by column.
    """

    def __init__(self, function: ca.Function) -> None:
        self._buffer, self.run = function.buffer()
        self.arguments = [np.zeros(function.nnz_in(k)) for k in range(function.n_in())]
        self.results = [np.zeros(function.nnz_out(k)) for k in range(function.n_out())]
        for k, array in enumerate(self.arguments):
            self._buffer.set_arg(k, array.data)
        for k, array in enumerate(self.results):
            self._buffer.set_res(k, array.data)

    def __call__(self, *arguments: Any) -> list[Array]:
        for array, value in zip(self.arguments, arguments, strict=False):
            array[:] = value
        self.run()
        return [array.copy() for array in self.results]

    def stats(self) -> dict[str, Any]:
        """What a solver reports of its last call."""
        return self._buffer.stats()


def evaluate_many(function: ca.Function, points: int, *arguments: Any) -> list[Array]:
    """The outputs at many points, each of shape (points, size).

    An argument has shape (points, size), or else is one value for all points.
    """
    chunk = max(1, min(points, 1024))
    evaluate = Evaluator(function.map(chunk))
    columns = [np.broadcast_to(value, (points, function.nnz_in(k))) for k, value in enumerate(arguments)]
    results = [np.empty((points, function.nnz_out(k))) for k in range(function.n_out())]
    for start in range(0, points, chunk):
        part = slice(start, start + chunk)
        for buffer, column in zip(evaluate.arguments, columns, strict=True):
            buffer[: column[part].size] = column[part].ravel()
        evaluate.run()
        for result, buffer in zip(results, evaluate.results, strict=True):
            result[part] = buffer[: result[part].size].reshape(result[part].shape)
    return results
