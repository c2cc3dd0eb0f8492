"""Derivatives along the dynamics, relative degree, and the test that an expression is zero."""

from __future__ import annotations

from collections.abc import Collection
from functools import lru_cache

import casadi as ca
import numpy as np

from qpcontrol.checks import Array
from qpcontrol.errors import InputError
from qpcontrol.modeling.evaluate import evaluate_many
from qpcontrol.modeling.model import Model, Scope

MAX_RELATIVE_DEGREE = 20
_SAMPLES = 48


def time_derivative(scope: Scope, value: ca.SX) -> ca.SX:
    """d value/dt along the dynamics with the input held: the Lie derivative plus the explicit dependence on time."""
    return ca.jtimes(value, ca.vertcat(scope.t, scope.x), ca.vertcat(1, scope.rates))


def relative_degree(scope: Scope, value: ca.SX, name: str) -> int:
    """How many time derivatives of `value` it takes for an input to appear.

    Where the present parameter values cancel a coupling and the input appears later, the later degree is taken and
    those parameters are fixed in `scope`. Where it never appears later, the first degree is kept, so that the
    parameters are free to change.
    """
    model = scope.model
    cancelled: list[ca.SX] = []
    first = None
    for degree in range(min(len(model.states), MAX_RELATIVE_DEGREE) + 1):
        coupling = ca.jacobian(value, scope.u)
        if not vanishes(scope, coupling):
            if not vanishes(scope, _with_values(scope, coupling)):
                _fix_parameters(scope, ca.horzcat(*cancelled), name)
                return degree
            first = degree if first is None else first
            cancelled.append(coupling)
        value = time_derivative(scope, scope.at_rest(value))
        if not _leads_to_input(scope, value):
            break
    if first is None:
        inputs = ", ".join(model.inputs)
        raise InputError(f"no input can reach this limit: none of {inputs} appears in any of its time derivatives")
    return first


def affine_parts(scope: Scope, value: ca.SX) -> tuple[ca.SX, ca.SX] | None:
    """`(slope, offset)` with `value = slope @ u + offset`, or None if `value` is not affine in the input."""
    slope = ca.jacobian(value, scope.u)
    if ca.depends_on(slope, scope.u):
        return None
    offset = ca.substitute(value, scope.u, ca.SX.zeros(scope.u.numel()))
    # A zero second derivative is not enough: floor(u) and (u > 0) have one too.
    if _rounds_input(scope, value):
        return None
    return slope, offset


def require_affine(scope: Scope) -> None:
    """Refuse a model that is not control-affine."""
    if affine_parts(scope, scope.rates) is not None:
        return
    for name, rate in zip(scope.model.states, ca.vertsplit(scope.rates), strict=True):
        if affine_parts(scope, rate) is None:
            raise InputError(
                f"the equation of {name} is not affine in the input: a safety filter needs dx/dt = f(x) + g(x)*u. "
                "Make the nonlinear term the input, or make the input a state whose rate is the new input"
            )


def vanishes(scope: Scope, value: ca.SX) -> bool:
    """Whether every entry of `value` is zero for all times, states and parameters.

    An entry that is not zero by its structure counts as zero only if terms cancel in it: at every sample point it is
    no larger than its own rounding error. The test has no absolute threshold, so a small coupling is a coupling.
    """
    entries = ca.sparsify(ca.vec(value)).nonzeros()
    if not entries:
        return True
    names = _parameters_in(scope, value)
    symbols = [scope.t, scope.x, scope.u, ca.SX(ca.vertcat(*(scope.symbols[name] for name in names)))]
    points = _sample_points(scope, names)
    for entry in entries:
        exact, rounding = _with_rounding(ca.Function("entry", symbols, [entry]))
        size, error = (np.abs(a) for a in evaluate_many(ca.Function("f", exact, rounding), _SAMPLES, *points))
        known = np.isfinite(size) & np.isfinite(error) & (error > 0)
        if not known.any() or (size[known] > 8 * np.finfo(float).eps * error[known]).any():
            return False
    return True


@lru_cache(maxsize=8)
def nonnegative_states(model: Model, *, anywhere: bool = False) -> Array:
    """A mask of the states that, like populations, have no negative rate at zero while they are all non-negative.

    It is found by sampling, so it serves to tighten error control and never to overrule the equations. With
    `anywhere`, times and states of every size are tried, as a planner needs if it is to put a floor under them.
    """
    scope, random, count = Scope(model), np.random.default_rng(1), 512 if anywhere else _SAMPLES
    t, x, u, _ = (np.resize(points, (count, points.shape[1])) for points in _sample_points(scope, ()))
    u[::2] = np.nan_to_num(
        np.where(random.random(u[::2].shape) < 0.5, model.lower, model.upper), posinf=1e12, neginf=-1e12
    )
    if anywhere:
        t, x = (points * 10 ** random.uniform(-most, most, points.shape) for points, most in ((t, 2), (x, 12)))
    rates = [ca.substitute(scope.rates[k], scope.x[k], ca.SX(0)) for k in range(len(model.states))]
    function = scope.function(ca.vertcat(*rates))
    mask = np.ones(len(model.states), dtype=bool)
    while True:
        (values,) = evaluate_many(function, count, t, np.where(mask, np.abs(x), x), u, list(scope.values.values()))
        kept = mask & ~(values < 0).any(axis=0)
        if (kept == mask).all():
            return mask.astype(float)
        mask = kept


def _parameters_in(scope: Scope, value: ca.SX) -> list[str]:
    """The parameters that `value` uses. A large filter has thousands, and each of its rows a few."""
    return [symbol.name() for symbol in ca.symvar(value) if symbol.name() in scope.values]


def _sample_points(scope: Scope, parameters: Collection[str]) -> list[Array]:
    """Seeded times, states, inputs and parameters. A third of the states have mixed signs."""
    model, random = scope.model, np.random.default_rng(0)
    x = random.uniform(0.1, 1, (_SAMPLES, len(model.states))) * 10 ** random.uniform(-2, 3, (_SAMPLES, 1))
    x[::3] *= random.choice([-1, 1], x[::3].shape)
    lower = np.where(np.isfinite(model.lower), model.lower, np.minimum(model.upper, 1) - 2)
    upper = np.where(np.isfinite(model.upper), model.upper, np.maximum(lower, -1) + 2)
    u = lower + (upper - lower) * random.uniform(size=(_SAMPLES, len(model.inputs)))
    p = np.array([scope.values[name] or 1.0 for name in parameters])
    return [10 ** random.uniform(-2, 4, (_SAMPLES, 1)), x, u, p * random.uniform(0.8, 1, (_SAMPLES, p.size))]


def _with_rounding(function: ca.Function) -> tuple[list[ca.SX], list[ca.SX]]:
    """The inputs of a scalar function, its value, and its first-order rounding error in units of the precision."""
    inputs = function.sx_in()
    work: dict[int, ca.SX] = {}
    errors = []
    for k in range(function.n_instructions()):
        operation, reads = function.instruction_id(k), function.instruction_input(k)
        if operation == ca.OP_CALL:
            return inputs, [function(*inputs), ca.SX(0)]
        if operation == ca.OP_OUTPUT:
            value = work[reads[0]]
            continue
        if operation == ca.OP_INPUT:
            result = inputs[reads[0]][reads[1]]
        else:
            errors.append(ca.SX.sym("error"))
            if operation == ca.OP_CONST:
                result = ca.SX(function.instruction_constant(k))
            else:
                result = (ca.SX.unary if len(reads) == 1 else ca.SX.binary)(operation, *(work[r] for r in reads))
            result = result * (1 + errors[-1])
        work[function.instruction_output(k)[0]] = result
    error = ca.SX(ca.vertcat(*errors))
    bound = ca.norm_1(ca.gradient(value, error)) if errors else ca.SX(0)
    return inputs, [ca.densify(part) for part in ca.substitute([value, bound], [error], [ca.SX.zeros(len(errors))])]


def _rounds_input(scope: Scope, value: ca.SX) -> bool:
    """Whether the input passes through an operation whose derivative is zero although its value changes."""
    function = ca.Function("f", [scope.u], [value], {"allow_free": True})
    steps = {ca.OP_FLOOR, ca.OP_CEIL, ca.OP_SIGN, ca.OP_LT, ca.OP_LE, ca.OP_EQ, ca.OP_NE, ca.OP_NOT, ca.OP_FMOD}
    carries: dict[int, bool] = {}
    for k in range(function.n_instructions()):
        operation = function.instruction_id(k)
        if operation == ca.OP_OUTPUT:
            continue
        leaf = operation in (ca.OP_INPUT, ca.OP_CONST, ca.OP_PARAMETER)
        tainted = operation == ca.OP_INPUT if leaf else any(carries[r] for r in function.instruction_input(k))
        if tainted and operation in steps:
            return True
        carries.update(dict.fromkeys(function.instruction_output(k), tainted))
    return False


def _leads_to_input(scope: Scope, value: ca.SX) -> bool:
    """Whether the structure of the equations lets an input appear in `value` or its derivatives."""
    seen: list[bool] = []
    while not ca.depends_on(value, scope.u):
        used = ca.which_depends(value, scope.x, 1, False)
        if used == seen:
            return False
        seen = used
        value = ca.vertcat(value, *(scope.rates[k] for k in np.flatnonzero(used)))
    return True


def _with_values(scope: Scope, value: ca.SX, but: Collection[str] = ()) -> ca.SX:
    names = [name for name in _parameters_in(scope, value) if name not in but]
    symbols, numbers = [scope.symbols[name] for name in names], [scope.values[name] for name in names]
    return ca.substitute(value, ca.vertcat(*symbols), ca.SX(ca.DM(numbers))) if names else value


def _fix_parameters(scope: Scope, cancelled: ca.SX, name: str) -> None:
    """Fix enough parameters that `cancelled` stays zero whatever values the others take."""
    free: set[str] = set()
    for parameter in scope.values if cancelled.numel() else ():
        if vanishes(scope, _with_values(scope, cancelled, but=free | {parameter})):
            free.add(parameter)
        else:
            scope.fixed[parameter] = f"the relative degree of {name!r} rests on its value"
