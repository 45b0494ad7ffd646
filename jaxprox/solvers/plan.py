"""The one table that gives a problem its method, on the platform where it runs.

A call takes the first row that suits the problem and is wanted by default, or the row that it
names. Every row runs on a CPU.
"""

import dataclasses
import sys
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import jax
import optax

from jaxprox import _arrays, _inputs
from jaxprox._coordinates import Coordinates
from jaxprox._jax import double, loops, phases, platforms, programs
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
from jaxprox.solvers.methods.splitting.method import MOST_FACTORISED, Admm, Multipliers
from jaxprox.solvers.methods.splitting.split import SMALL
from jaxprox.solvers.penalised import Traits
from jaxprox.solvers.problem import Problem

_SMALL_WITH_A_MATRIX = 2048
"""It stands for `SMALL` if A is dense, since ADMM's products then cost more."""
_LONG_FUNCTION = 32
"""The operations from which a user's functions cost more to compile in place than Python does."""
_FEWEST_TOGETHER, _RANK_FOR_EACH = 64, 2
_WIDEST, _FEW_COLUMNS = 4, 512
_MOST_WIDENED = 2**27
"""The most entries of which a copy is made in float64."""


@dataclasses.dataclass
class Case:
    """A problem, and what each method has said of it."""

    problem: Problem
    on_host: bool
    """Whether Python drives the loops."""
    named: bool
    _answers: dict[type[Solver], Solver | None] = dataclasses.field(default_factory=dict)

    def fitted(self, solver: type[Solver]) -> Solver | None:
        if solver not in self._answers:
            self._answers[solver] = solver.fitted(self.problem, self.on_host, self.named)
        return self._answers[solver]


class Row(NamedTuple):
    solver: type[Solver]
    needs: str
    wanted: Callable[[Case, str], bool] = lambda case, platform: True


def _factorises_quickly(case: Case, platform: str) -> bool:
    loss, solver = case.problem.loss, case.fitted(Multipliers)
    if not isinstance(solver, Multipliers):
        return False
    dense = loss._has_matrix and not hasattr(loss.A, "nse")
    most = _SMALL_WITH_A_MATRIX if dense else SMALL
    return solver.width is not None or Coordinates(case.problem.x0).size <= most


def _has_quick_kernels(case: Case, platform: str) -> bool:
    """An accelerator crawls through loops over entries, and an older JAX does if it traces them."""
    if platform != "cpu":
        return False
    return case.on_host or loops.ARE_NATIVE or not Coordinate.takes_all_columns(case.problem)


_MATRIX, _PLAIN = "a real matrix on one device", "no transform and no step"
TABLE = (
    Row(
        Accelerated,
        "no transform, and a step or a loss whose smoothness is known",
        wanted=lambda case, platform: case.problem.step is not None,
    ),
    Row(InteriorPoint, "a trend: L1 or Box on differences along a signal, measured entry by entry"),
    Row(
        Multipliers,
        "a transform, and at most 8,192 real unknowns unless they are a signal under differences",
        wanted=_factorises_quickly,
    ),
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


def choose(problem: Problem, name: str | None) -> Plan:
    return for_the_host(problem, name) or for_a_program(problem, name)


def for_the_host(problem: Problem, name: str | None) -> Plan | None:
    """None unless Python is to drive it."""
    if not _python_can_drive(problem):
        return None
    rows, axis, case = _posed(problem, name, on_host=True)
    if axis is not None and not name and problem.x0.shape[1] >= _fewest_together(problem, axis):
        return None
    solver = next(_suited(rows, case, "cpu"), None)
    if solver is None or not solver.runs_on_the_host:
        return None
    rest = (Newton(),) if isinstance(solver, Coordinate) and not name else ()
    return Plan(solver.name, _advice(problem, solver), axis, on_host=(solver, *rest))


def for_a_program(problem: Problem, name: str | None) -> Plan:
    rows, axis, case = _posed(problem, name, on_host=False)
    fewest = 1 if name else _fewest_together(problem, axis)
    spread = problem.is_on_a_mesh
    choices = tuple(_choice(rows, case, "mesh" if spread else p, fewest) for p in platforms.NAMES)
    solver = choices[platforms.NAMES.index(platforms.current())].solver
    return Plan(solver.name, _advice(problem, solver), axis, choices)


def _posed(
    problem: Problem, name: str | None, on_host: bool
) -> tuple[Sequence[Row], int | None, Case]:
    """The rows to try, any axis of columns that are problems of their own, and one such problem."""
    rows = TABLE if name is None else [_named(name)]
    axis = None if name == Accelerated.name else columns.axis_of(problem)
    one = problem if axis is None else columns.like_one(problem, axis)
    return rows, axis, Case(one, on_host, name is not None)


def _suited(rows: Sequence[Row], case: Case, platform: str) -> Iterator[Solver]:
    wanted = (row.solver for row in rows if case.named or row.wanted(case, platform))
    return filter(None, map(case.fitted, wanted))


def _choice(rows: Sequence[Row], case: Case, platform: str, fewest: int) -> Choice:
    solvers = _suited(rows, case, platform)
    if (solver := next(solvers, None)) is None:
        others = ", ".join(repr(other.name) for other in _suited(TABLE, case, platform))
        raise ValueError(
            f"method {rows[0].solver.name!r} does not suit this problem, since it needs "
            f"{rows[0].needs}; leave method out, or pass one of {others}."
        )
    solver = solver if platform == "cpu" else solver.off_the_cpu(case.problem)
    offers = (s for s in ([solver] if case.named else solvers) if isinstance(s, Together))
    # Two that take each other's place must give their proofs at the same time.
    offers = (s for s in offers if solver.proves_as_it_goes or not s.proves_as_it_goes)
    return Choice(solver, next(offers, None), fewest, _needs_float64(solver, case, platform))


def _needs_float64(solver: Solver, case: Case, platform: str) -> bool:
    """Multipliers square the condition number of L. A GPU gives the coordinate method's answer."""
    problem = case.problem
    if platform not in ("cpu", "gpu") or _arrays.tree_dtype(problem.x0).itemsize != 4:
        return False
    if isinstance(solver, Multipliers):
        wanted = Traits.of(problem.one_penalty, True).built_in and double.can_widen(problem)
    else:
        wanted = platform == "gpu" and not case.named and bool(case.fitted(Coordinate))
    return wanted and optax.tree.size(problem.loss) <= _MOST_WIDENED


def _advice(problem: Problem, solver: Solver) -> str:
    if problem.transform is None:
        return "minimize" if problem.step is None else "step"
    traced = _inputs.is_traced(getattr(problem.loss, "A", None), problem.transform)
    doubt = traced and not isinstance(solver, InteriorPoint)
    if doubt and InteriorPoint.fitted(problem, False, True):
        return "possible trend"
    if Traits.of(problem.one_penalty, True).jumps:
        return "jump"
    size = Coordinates(problem.x0).size
    if isinstance(solver, Multipliers) and solver.width and size > SMALL:
        return "signal"
    return "admm" if isinstance(solver, Admm) and size <= MOST_FACTORISED else "transform"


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
    large = optax.tree.size(problem.x0) > SMALL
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
