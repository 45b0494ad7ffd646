"""Runs the operators, a sweep, each method and a gradient on the default device and on the CPU.

    python -m jaxprox.accelerator [JOB ...]

It compares the answers, prints the times, and fails if any differ. With no accelerator, it compares
an accelerator's choice of algorithms with a CPU's, both on the CPU. It needs no network and no
other package. Nothing here is meant to be imported.
"""

import contextlib
import sys
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxprox as jp
from jaxprox import _memory
from jaxprox._arrays import matmul
from jaxprox._jax import platforms

__all__: list[str] = []

_MOST_SECONDS = 420
"""No job begins later than this, so that the check ends within eight minutes."""


class Job(NamedTuple):
    function: Callable[..., Any]
    """It returns arrays or a `Solution`."""
    arguments: tuple[Any, ...]
    tolerance: float = 1e-4
    """On the distance between the two answers, relative to the CPU's."""
    compiled: bool = True
    """Whether to put `jit` around it."""


def _table(m: int, n: int, *targets: int) -> tuple[Any, Any]:
    """Neighbouring columns are alike, and their sizes span a factor of 100."""
    rng = np.random.default_rng([m, n])
    A = rng.normal(size=(m, n))
    A = (A + np.roll(A, 1, 1)) / (2 * m) ** 0.5
    x = rng.normal(size=(n, *targets)) * (rng.random((n, *targets)) < min(m, n) / n / 8)
    y = A @ x + 0.01 * rng.normal(size=(m, *targets))
    return np.float32(A * np.geomspace(0.1, 10, n)[None]), np.float32(y)


def _fit(penalty: jp.Penalty, loss: Any = jp.LeastSquares, **options: Any) -> Callable[..., Any]:
    return lambda A, y: jp.minimize(loss(A, y), penalty, **options)


def _denoise(penalty: jp.Penalty, transform: Any) -> Callable[..., Any]:
    return lambda y: jp.minimize(jp.LeastSquares(lambda x: x, y), penalty, y, transform=transform)


def _operators(x: Array) -> list[Array]:
    weights = jnp.linspace(0, 1, x.shape[1])
    penalties = jp.L0(0.5), jp.TopK(10), jp.ROWL(weights), jp.Grouped(jp.Lp(9.0, 0.5))
    relaxed = [jp.relax(penalty, 1.0).prox(x) for penalty in penalties]
    return [*relaxed, jp.SLOPE(weights[::-1]).prox(x), jp.Spectral(jp.L1(5.0)).prox(x[:100])]


def _trial(key: Array) -> Array:
    A, y, x = jp.sparse_problem(key, m=100, n=50, k=5, snr_db=10)
    loss = jp.LeastSquares(A, y)

    def error(t: Array) -> Array:
        method = jp.methods.ForwardBackward(lambda v: jp.firm(v, t, 8 * t), 1 / loss.smoothness)
        return jp.system_mismatch(jp.solve(method, loss, max_steps=200, tol=0).x, x)

    return jax.vmap(error)(jnp.geomspace(1e-3, 0.3, 32))


def _sweep() -> Any:
    mesh = jax.sharding.Mesh(np.array([_memory.default_device()]), ("trials",))
    return jp.monte_carlo(jax.random.key(0), _trial, 1024, mesh=mesh, progress=False).mean


def _pruned(X: Array, W: Array) -> Array:
    """Other rounding may lead to another support, so only the error is compared."""
    loss = jp.LeastSquares(X, matmul(X, W))
    return loss.value(jp.minimize(loss, jp.Blocks(jp.TopK(2), 4, axis=0)).x)


def _split(A: Array, y: Array) -> jp.Solution:
    method = jp.methods.DouglasRachford(lambda v: jp.soft(v, 0.02), 1.0)
    return jp.solve(method, jp.LeastSquares(A / jnp.linalg.norm(A, axis=0)[None], y))


def _gradient(A: Array, y: Array) -> Any:
    return jax.grad(lambda y, s: jp.minimize(jp.LeastSquares(A, y), jp.L1(s)).x.sum(), (0, 1))(
        y, 0.05
    )


def jobs() -> dict[str, Job]:
    rng, lasso = np.random.default_rng(0), jp.L1(0.05)
    small, wide, many = _table(60, 20), _table(400, 4000), _table(64, 256, 2000)
    image: Any = np.float32(
        np.kron(rng.random((4, 4)), np.ones((32, 32))) + rng.random((128, 128)) / 4
    )
    record = np.float32(300 + abs(np.arange(5000) - 2000) / 1000 + 0.3 * rng.normal(size=5000))
    layer = np.float32(rng.normal(size=(300, 48)).cumsum(1)), np.float32(rng.normal(size=(48, 32)))
    level = np.float32(small[0] / np.linalg.norm(small[0], axis=0)[None]), small[1]
    labelled = wide[0], wide[1] > 0
    return {
        "operators": Job(_operators, (np.float32(rng.normal(size=(2000, 100))),)),
        "sweep": Job(_sweep, (), 1e-3, compiled=False),
        "small table": Job(_fit(lasso), small, compiled=False),
        "lasso": Job(_fit(lasso), wide),
        "gradient": Job(_gradient, small, 1e-3),
        "many lassos": Job(_fit(lasso), many),
        "pruned layer": Job(_pruned, layer, 0.03),
        "logistic path": Job(lambda A, y: jp.path(jp.Logistic(A, y), jp.L1, [8.0, 2.0]), labelled),
        "newton": Job(_fit(jp.SLOPE(np.linspace(0.1, 0.01, 20)), method="newton"), level),
        "coordinate": Job(_fit(lasso, method="coordinate"), small),
        "active_set": Job(_fit(lasso, method="active_set"), small),
        "shared_admm": Job(_fit(jp.Box(-0.1, 0.1), method="shared_admm"), small),
        "accelerated": Job(_fit(lasso, method="accelerated"), level),
        "interior_point": Job(_denoise(jp.L1(5000.0), lambda x: jnp.diff(x, 2)), (record,), 1e-6),
        "multipliers": Job(_denoise(jp.Grouped(lasso), jp.differences), (image[:64:4, :64:4],)),
        "admm": Job(_denoise(jp.Grouped(lasso), jp.differences), (image,), 1e-3),
        "DouglasRachford": Job(_split, small),
        "recover": Job(lambda A, y: jp.recover(A, y, 3), small),
    }


class Result(NamedTuple):
    answer: list[Any]
    first: float
    warm: float


@contextlib.contextmanager
def _on(device: Any, as_an_accelerator: bool) -> Iterator[None]:
    choices = platforms.assuming("gpu") if as_an_accelerator else contextlib.nullcontext()
    with jax.default_device(device), choices:
        yield


def _timed(job: Job) -> Result:
    function = jax.jit(job.function) if job.compiled else job.function
    arguments, seconds = jax.device_put(job.arguments) if job.compiled else job.arguments, []
    for _ in range(2):
        start = time.perf_counter()
        answer = jax.block_until_ready(function(*arguments))
        seconds.append(time.perf_counter() - start)
    if isinstance(answer, jp.Solution):
        if not answer.converged.all():
            raise ArithmeticError(answer.message)
        answer = answer.x
    return Result(jax.device_get(jax.tree.leaves(answer)), *seconds)


def _compared(job: Job, device: Any, cpu: Any) -> tuple[str, bool]:
    with _on(cpu, False):
        expected = _timed(job)
    with _on(device, device == cpu):
        found = _timed(job)
    pairs = zip(found.answer, expected.answer, strict=True)
    distance = np.max([np.linalg.norm(a - b) / np.linalg.norm(b) for a, b in pairs])
    times = "".join(f"{r.first:11.1f}{1e3 * r.warm:11.1f}" for r in (expected, found))
    agree = bool(distance <= job.tolerance)
    return f"{times}{distance:12.0e}" + ("" if agree else f"  ABOVE {job.tolerance:g}"), agree


def main(names: list[str]) -> int:
    known, start, failed = jobs(), time.perf_counter(), []
    if unknown := set(names) - set(known):
        print(f"There is no job {unknown.pop()!r}; name some of {list(known)}, or none for all.")
        return 2
    try:
        device, cpu = _memory.default_device(), jax.local_devices(backend="cpu")[0]
    except RuntimeError:
        print("JAX has no CPU to compare with; add cpu to the variable JAX_PLATFORMS.")
        return 2
    print(f"jaxprox {jp.__version__}, JAX {jax.__version__}, default device: {device.device_kind}")
    if (other := device.platform) == "cpu":
        print("There is no accelerator, so its plan runs on the CPU, beside the CPU's own.")
        cpu, other = device, "accelerator's plan"
    print(f"\n{'':16}{'CPU':>22}{other:>22}\n{'job':16}{'  first (s)  warm (ms)' * 2}  difference")
    for name in names or known:
        try:
            if time.perf_counter() - start > _MOST_SECONDS:
                raise TimeoutError("the time is up; name this job to run it")
            line, agree = _compared(known[name], device, cpu)
        except Exception as error:  # One job's failure must not hide the others.
            line, agree = f"  FAILED, {type(error).__name__}: {error}", False
        print(f"{name:16}{line}", flush=True)
        failed += [] if agree else [name]
    verdict = f"These did not pass: {', '.join(failed)}." if failed else "All the answers agree."
    print(f"\n{verdict} It took {time.perf_counter() - start:.0f} s.")
    return int(bool(failed))


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
