"""Limits with corners, such as `abs(x) <= 1`, as several smooth ones."""

from __future__ import annotations

import casadi as ca

#: A limit is not opened into more pieces than this, nor searched deeper.
MAX_PIECES, _DEPTH = 64, 10


def pieces(value: ca.SX, sign: float = 1, depth: int = _DEPTH) -> list[ca.SX]:
    """Formulas of which `value` is the least, or the greatest if `sign` is negative.

    They come from opening each abs, min and max that is reached through sums and constant factors, and that bends the
    right way. If there is none, the one piece is `value` itself.
    """
    if not depth or value.is_leaf():
        return [value]
    operation, parts = value.op(), [value.dep(k) for k in range(value.n_dep())]

    def opened(part: ca.SX, factor: float = 1) -> list[ca.SX]:
        return pieces(part, sign * factor, depth - 1)

    found = [value]
    if operation == ca.OP_FABS and sign < 0:
        found = opened(parts[0]) + opened(-parts[0])
    elif operation == (ca.OP_FMIN if sign > 0 else ca.OP_FMAX):
        found = opened(parts[0]) + opened(parts[1])
    elif operation in (ca.OP_NEG, ca.OP_TWICE):
        factor = -1 if operation == ca.OP_NEG else 2
        found = [factor * piece for piece in opened(parts[0], factor)]
    elif operation in (ca.OP_ADD, ca.OP_SUB):
        factor = 1 if operation == ca.OP_ADD else -1
        seconds = opened(parts[1], factor)
        found = [first + factor * second for first in opened(parts[0]) for second in seconds]
    elif operation in (ca.OP_MUL, ca.OP_DIV) and parts[1].is_constant():
        found = [ca.SX.binary(operation, piece, parts[1]) for piece in opened(parts[0], float(parts[1]))]
    elif operation == ca.OP_MUL and parts[0].is_constant():
        found = [parts[0] * piece for piece in opened(parts[1], float(parts[0]))]
    return found if 1 < len(found) <= MAX_PIECES else [value]
