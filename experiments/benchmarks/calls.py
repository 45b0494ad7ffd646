"""Times one job as a user writes it, from NumPy data, in a process that has compiled nothing."""

import functools
import json
import sys
import time
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jaxwavelets
import numpy as np

import jaxprox as jp
from experiments import images, manual
from experiments.benchmarks import problems

Calls = Iterator[tuple[str, Callable[[], Any]]]
WARM_CALLS = 5


def fit(job: str, A: Any, y: Any, strength: Any, x0: Any = None) -> Any:
    if job == "path":
        return jp.path(jp.LeastSquares(A, y), jp.L1, strength)
    if job == "MCP":
        return jp.minimize(jp.LeastSquares(A, y), jp.MCP(strength, problems.GAMMA / len(y)), x0)
    penalty: jp.Penalty = jp.L1(strength / 500 if job == "weak" else strength)
    penalty = jp.Grouped(penalty) if job == "groups" else penalty
    solution = jp.minimize(
        (jp.Logistic if job == "logistic" else jp.LeastSquares)(A, y), penalty, x0
    )
    return (solution.x, solution.status) if job == "jit-x" else solution


def regression(job: str, m: int, n: int) -> Calls:
    def data(m: int, n: int, stages: int = 100 if m <= 100 else 50) -> tuple[Any, ...]:
        stages = stages if job == "path" else 1
        A, y, alphas = problems.draw(0, m, n, stages=stages, classes=job == "logistic")
        y = np.c_[y, A[:, 0] - y] if job == "groups" else y
        return job, A, y, m * alphas if job == "path" else float(m * alphas[0])

    solve: Any = jax.jit(fit, static_argnums=0) if "jit" in job else fit
    first = data(m, n)
    yield "first", lambda: solve(*first)
    yield from [("warm", lambda: solve(*first))] * (1 if job == "weak" else WARM_CALLS)
    if job == "lasso":
        other, x0 = data(m + 1, n + 1), np.asarray(solve(*first).x)
        yield "new shape", lambda: solve(*other)
        yield "warm start", lambda: solve(*first, x0)
    if job == "path":
        shorter = data(m, n, 40)
        yield "40 values", lambda: solve(*shorter)


def subsets(job: str, m: int, n: int) -> Calls:
    """The number of nonzeros is a tenth of the rows."""

    def search(m: int, n: int) -> Callable[[], Any]:
        A, y, _ = problems.correlated(0, m, n, k, 20, 0.5)
        if job == "recover":
            return lambda: jp.recover(A, y)
        loss = jp.Logistic(A, y > 0, ridge=0.1) if job == "classes" else jp.LeastSquares(A, y)
        return lambda: jp.best_subsets(loss, k)

    k = m // 10
    first, other = search(m, n), search(m + 1, n + 1)
    yield from [("first", first), ("warm", first), ("warm", first), ("new shape", other)]


def wavelet(job: str, side: int, daubechies: bool) -> Calls:
    """Inpainting with three levels. The plain loop takes 500 accelerated steps."""
    forward: Any = images.haar
    inverse: Any = images.inverse_haar
    if daubechies:
        options = {"wavelet": "db4", "mode": "periodization"}
        forward = functools.partial(jaxwavelets.wavedec2, level=3, **options)
        inverse = functools.partial(jaxwavelets.waverec2, **options)
    rng = np.random.default_rng(0)
    mask = np.float32(rng.random((side, side)) < 0.5)
    y = mask * (images.photograph(side) + np.float32(0.05 * rng.normal(size=(side, side))))
    zeros = jax.tree.map(lambda a: np.zeros(a.shape, a.dtype), jax.eval_shape(forward, y))

    def step(state: Any, k: jax.Array) -> Any:
        last, ahead = state
        slope = jax.grad(lambda c: ((mask * inverse(c) - y) ** 2).sum() / 2)(ahead)
        c = jax.tree.map(lambda a, g: a - g - (a - g).clip(-0.03, 0.03), ahead, slope)
        return (c, jax.tree.map(lambda a, b: a + k / (k + 3) * (a - b), c, last)), None

    def synthesis() -> Any:
        return jp.minimize(jp.LeastSquares(lambda c: mask * inverse(c), y), jp.L1(0.03), zeros)

    def analysis() -> Any:
        loss = jp.LeastSquares(lambda x: mask * x, y)
        return jp.minimize(loss, jp.L1(0.03), 0 * y, transform=forward)

    solve: Any = {
        "loop": jax.jit(lambda: jax.lax.scan(step, (zeros, zeros), jax.numpy.arange(500.0))[0][0]),
        "synthesis": synthesis,
        "analysis": analysis,
        "synthesis-jit": jax.jit(synthesis),
    }[job]
    yield from ((name, solve) for name in ("first", "warm", "warm"))
    assert job == "loop" or solve().converged


def calls(job: str, m: int, n: int) -> Calls:
    if job == "readme":
        example = manual.examples(manual.ROOT / "README.md")[m]
        yield from ((name, lambda: exec(example, {})) for name in ("first", "warm", "warm"))
    elif job in ("recover", "subsets", "classes"):
        yield from subsets(job, m, n)
    elif job in ("loop", "synthesis", "analysis", "synthesis-jit"):
        yield from wavelet(job, m, bool(n))
    elif job == "variation":
        y = images.phantom(m) + np.float32(0.1 * np.random.default_rng(0).normal(size=(m, n)))
        problem = jp.LeastSquares(lambda x: x, y), jp.Grouped(jp.L1(0.1)), y
        for name in "first", *["warm"] * WARM_CALLS:
            yield name, lambda: jp.minimize(*problem, transform=jp.differences)
    elif job == "trend":  # Of m points, with differences of order n.
        y = np.float32(7 + np.cumsum(0.012 * np.random.default_rng(0).normal(size=m)))
        loss, L = jp.LeastSquares(lambda x: x, y, like=y), lambda x: jax.numpy.diff(x, n)
        for name in "first", *["warm"] * WARM_CALLS:
            yield name, lambda: jp.minimize(loss, jp.L1(50.0), transform=L)
    elif job == "patches":  # The lasso on m of them, or matching pursuit of n atoms.
        atoms, Y = images.cosine_atoms(), problems.patches(m, 0)

        def code(y: jax.Array) -> jax.Array:
            if n:
                return jp.recover(atoms, y, n, n_starts=0).x
            return jp.minimize(jp.LeastSquares(atoms, y), jp.L1(0.1)).x

        mapped = jax.jit(jax.vmap(code))
        for name in "first", *["warm"] * WARM_CALLS:
            yield name, lambda: mapped(Y)
    elif job == "many":
        tables = [problems.draw(seed, m, n) for seed in range(1000)]
        A, y, alphas = (jax.device_put(np.stack(part)) for part in zip(*tables, strict=True))
        each = jax.jit(lambda *a: jax.lax.map(lambda p: fit("MCP", *p), a, batch_size=25))
        for name in "first", *["warm"] * WARM_CALLS:
            yield name, lambda: each(A, y, m * alphas[:, 0])
    else:
        yield from regression(job, m, n)


if __name__ == "__main__":
    jax.numpy.zeros(1).block_until_ready()  # Starting the backend is not the library's time.
    seconds: dict[str, float] = {}
    for name, call in calls(sys.argv[1], int(sys.argv[2]), int(sys.argv[3])):
        start = time.perf_counter()
        jax.block_until_ready(call())
        seconds[name] = min(seconds.get(name, np.inf), time.perf_counter() - start)
    print(json.dumps(seconds))
