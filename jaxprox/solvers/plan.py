"""The one table that gives a problem its method, on the platform where it runs.

A call takes the first row that suits the problem and is wanted by default, or the row that it
names. Every row runs on a CPU.
"""

import sys
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import optax

from jaxprox import _inputs
from jaxprox._jax import loops, phases, platforms, programs
from jaxprox._jax.meshes import may_be_sharded
from jaxprox._jax.tracing import Traced
from jaxprox.solvers import columns
from jaxprox.solvers.driver import Choice, Plan, Solver, Together
from jaxprox.solvers.methods.accelerated import Accelerated
from jaxprox.solvers.methods.active_set.method import ActiveSet
from jaxprox.solvers.methods.coordinate.method import Coordinate
from jaxprox.solvers.methods.interior_point.method import InteriorPoint
from jaxprox.solvers.methods.newton.method import Newton
from jaxprox.solvers.methods.shared_admm import admm
from jaxprox.solvers.methods.shared_admm.method import SharedAdmm
from jaxprox.solvers.methods.splitting.method import Admm, Multipliers
from jaxprox.solvers.penalised import Traits
from jaxprox.solvers.problem import Problem

_SMALL, _SMALL_WITH_A_MATRIX = 512, 2048
"""The most real unknowns for which a transform's Newton steps, which factorise, are quicker."""
_LONG_FUNCTION = 32
"""The operations from which a user's functions cost more to compile in place than Python does."""
_FEWEST_TOGETHER, _RANK_FOR_EACH = 64, 2
_WIDEST, _FEW_COLUMNS = 4, 512
_MOST_WIDENED = 2**27
"""The most entries of which a GPU is asked to hold a copy in float64."""


class Case(NamedTuple):
    problem: Problem
    on_host: bool
    """Whether Python drives the loops."""
    platform: str
    named: bool = False


class Row(NamedTuple):
    solver: type[Solver]
    needs: str
    wanted: Callable[[Case], bool] = lambda case: True


def _is_small(case: Case) -> bool:
    loss, x0 = case.problem.loss, jax.tree.leaves(case.problem.x0)
    size = sum(a.size * (1 + (a.dtype.kind == "c")) for a in x0)
    dense = loss._has_matrix and not hasattr(loss.A, "nse")
    return size <= (_SMALL_WITH_A_MATRIX if dense else _SMALL)


def _has_quick_kernels(case: Case) -> bool:
    """An accelerator crawls through loops over entries, and an older JAX does if it traces them."""
    if case.platform != "cpu":
        return False
    return case.on_host or loops.ARE_NATIVE or not Coordinate.takes_all_columns(case.problem)


_MATRIX, _PLAIN = "a real matrix on one device", "no transform and no step"
TABLE = (
    Row(
        Accelerated,
        "no transform, and a step or a loss whose smoothness is known",
        wanted=lambda case: case.problem.step is not None,
    ),
    Row(InteriorPoint, "a trend: L1 or Box on differences along a signal, measured entry by entry"),
    Row(Multipliers, "a transform, and at most 2,048 real unknowns", wanted=_is_small),
    Row(Admm, "a transform"),
    Row(
        Coordinate,
        f"{_MATRIX}, a sum over entries or groups that fits its kernel, {_PLAIN}",
        wanted=_has_quick_kernels,
    ),
    Row(Newton, _PLAIN),
    # By default these two take only many problems that share a matrix.
    Row(
        ActiveSet,
        f"least squares with {_MATRIX}, of rank 256 at most, a multiple of L1, {_PLAIN}",
        wanted=_has_quick_kernels,
    ),
    Row(SharedAdmm, f"least squares with a matrix that may be made dense, {_PLAIN}"),
)


def choose(problem: Problem, name: str | None = None, compiled: bool = False) -> Plan:
    """If it is to be `compiled`, Python may not drive it."""
    rows = TABLE if name is None else (_named(name),)
    axis = columns.axis_of(problem) if rows[-1].solver is not Accelerated else None
    one = problem if axis is None else columns.like_one(problem, axis)
    if not compiled and _python_can_drive(problem) and (axis is None or name or _are_few(problem)):
        solvers = _suited(rows, Case(one, True, "cpu", bool(name)))
        if (first := next(solvers, None)) and first.runs_on_the_host:
            gives_up = isinstance(first, Coordinate) and not name
            return Plan(
                first.name,
                _advice(problem, first),
                axis,
                on_host=(first, Newton()) if gives_up else (first,),
            )
    spread = any(map(may_be_sharded, jax.tree.leaves(problem.loss)))
    fewest = 1 if name else _fewest_together(problem, axis)
    choices = tuple(
        _choice(rows, Case(one, False, "mesh" if spread else platform, bool(name)), fewest)
        for platform in platforms.NAMES
    )
    solver = choices[platforms.NAMES.index(platforms.current())].solver
    return Plan(solver.name, _advice(problem, solver), axis, choices)


def _advice(problem: Problem, solver: Solver) -> str:
    if problem.transform is None:
        return "minimize" if problem.step is None else "step"
    traced = _inputs.is_traced(getattr(problem.loss, "A", None), problem.transform)
    doubt = traced and not isinstance(solver, InteriorPoint)
    return "possible trend" if doubt and InteriorPoint.fitted(problem, False, True) else "transform"


def _choice(rows: tuple[Row, ...], case: Case, fewest: int) -> Choice:
    solvers = _suited(rows, case)
    if (solver := next(solvers, None)) is None:
        others = [s.name for s in _suited(TABLE, case._replace(named=True))]
        raise ValueError(
            f"method {rows[0].solver.name!r} does not suit this problem, since it needs "
            f"{rows[0].needs}; leave method out, or pass one of {', '.join(map(repr, others))}."
        )
    offers = (s for s in ([solver] if case.named else solvers) if isinstance(s, Together))
    offers = (s for s in offers if solver.proves_as_it_goes or not s.proves_as_it_goes)
    together = next(offers, None) if case.problem.transform is None else None
    return Choice(solver, together, fewest, _needs_float64(case))


def _needs_float64(case: Case) -> bool:
    """A GPU then gives the answer of the coordinate method, which a CPU would use."""
    if case.platform != "gpu" or case.named or not Coordinate.fitted(case.problem, False, False):
        return False
    return (
        case.problem.x0.dtype.itemsize == 4 and optax.tree.size(case.problem.loss) <= _MOST_WIDENED
    )


def _suited(rows: tuple[Row, ...], case: Case) -> Iterator[Solver]:
    wanted = (row for row in rows if case.named or row.wanted(case))
    return filter(
        None, (row.solver.fitted(case.problem, case.on_host, case.named) for row in wanted)
    )


def _named(name: str) -> Row:
    for row in TABLE:
        if isinstance(name, str) and row.solver.name == name:
            return row
    names = ", ".join(repr(row.solver.name) for row in TABLE)
    raise ValueError(
        f"method must be None or one of {names}, got {_inputs.show(name)}; a jp.Method goes to "
        "jp.solve."
    )


def _python_can_drive(problem: Problem) -> bool:
    """Then no shape of a matrix compiles anything, and a user's function compiles just once."""
    if problem.loss._has_matrix and problem.transform is None:
        return phases.fits_the_host(problem)
    parts = jax.tree.leaves((problem.loss, problem.transform), lambda a: isinstance(a, Traced))
    jaxprs = (part.program.jaxpr.jaxpr for part in parts if isinstance(part, Traced))
    long = sum(1 for jaxpr in jaxprs for _ in programs.equations(jaxpr)) >= _LONG_FUNCTION
    large = optax.tree.size(problem.x0) > _SMALL
    return long and large and platforms.on_cpu() and phases.fits_the_host(problem)


def _fewest_together(problem: Problem, axis: int | None) -> int:
    """The problems that repay what they would share. ADMM finds the better support for a jump."""
    if not problem.loss._has_matrix:
        return sys.maxsize
    m, n = problem.loss.A.shape
    if axis is not None and problem.settings.default_start:
        jumps = Traits.of(problem.one_penalty, True).jumps
        if jumps and admm.repays((m, n), problem.x0.shape[1]):
            return 2
    if n > max(_WIDEST * m, _FEW_COLUMNS):  # A working set saves more than shared products do.
        return sys.maxsize
    return max(_FEWEST_TOGETHER, min(m, n) // _RANK_FOR_EACH)


def _are_few(problem: Problem) -> bool:
    return problem.x0.shape[1] < _fewest_together(problem, -1)
