"""What can be tested with no accelerator: every path lowers for one, and its choices run here."""

import functools
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxprox as jp
from jaxprox import _bits as bits
from jaxprox import accelerator
from jaxprox._jax import batching, phases, platforms
from jaxprox.linalg import halving
from jaxprox.linalg.matrices import Dense
from jaxprox.sklearn import SparseRegressorCV
from tests import exact
from tests.catalogue import ROWS, OwnROWL, build
from tests.reference import close, gaussian
from tests.test_functions import compilations


def operators(A, y):
    x, w = A[:, :3], jnp.linspace(0, 1, 100)
    own = jp.relax(OwnROWL(w[:3]), 1.0)
    return [
        *(
            form(build(name)).prox(x)
            for name in ROWS
            for form in (lambda p: p, lambda p: jp.relax(p, 1.0))
        ),
        *(jp.relax(lift(jp.TopK(1)), 1.0).prox(x) for lift in (jp.Grouped, jp.Spectral)),
        *(jp.envelope(build(name)).value(x) for name in ("ROWL", "TopK", "Lp")),
        own.prox(x),
        jp.erowl(jnp.tile(A, (300, 25)), w, 1.0),
        jp.convert(lambda u: jp.hard(u, y[0]), 1.0)(x),
    ]


def solvers(A, y):
    loss, free = jp.LeastSquares(A, y), jp.LeastSquares(jnp.cumsum, y)
    long = jp.LeastSquares(lambda x: x, jnp.tile(y, 99))

    def iterate(threshold, tol=0):
        return jp.forward_backward(loss, lambda x: jp.soft(x, threshold), 0 * A[0], 0.1, tol=tol).x

    return [
        jax.vmap(iterate)(y),
        iterate(0.1, 1e-3),
        jp.minimize(loss, jp.MCP(1.0, 3.0)).x,
        jp.minimize(jp.LeastSquares(jnp.tile(A, (3, 4)), jnp.tile(y, 3)), jp.L1(1.0)).error_bound,
        jp.minimize(free, jp.L1(1.0), y).x,
        jp.minimize(jp.Smooth(lambda x: jnp.cosh(x - y).sum()), jp.L1(1.0), y).x,
        jp.minimize(
            jp.Logistic(jnp.tile(A, (100, 400)), jnp.tile(y, 100) > 0, intercept=True), jp.L1(1.0)
        ).x,
        jp.minimize(loss, jp.L1(1.0), transform=jp.differences).x,
        jp.minimize(long, jp.L1(1.0), 0 * long.y, transform=jp.differences).x,
        jp.recover(A, y, 2).x,
        jp.sparse_problem(jax.random.key(0), 5, 4, 2, 20).y,
    ]


@pytest.mark.parametrize("calls", [operators, solvers])
@pytest.mark.broad
def test_values_and_gradients_lower_for_cuda_and_tpu(calls):
    total = jax.value_and_grad(lambda A, y: sum(out.sum() for out in calls(A, y)), (0, 1))
    shapes = (jax.ShapeDtypeStruct(shape, jnp.float32) for shape in [(8, 4), (8,)])
    text = jax.export.export(jax.jit(total), platforms=["cuda", "tpu"])(*shapes).mlir_module()
    assert not re.search(r"custom_call @\w*(callback|lapack)", text)
    products = re.findall(r"stablehlo.dot_general.*", text)
    assert products
    assert [line for line in products if "HIGHEST" not in line] == []


def test_no_loop_grows_with_the_length_on_an_accelerator():
    def loops(n):
        def sorted_operators(x, w):
            penalties = jp.ROWL(w), jp.SLOPE(w), jp.TopK(3), jp.TrimmedL1(3, 1.0)
            return [(r.prox(x), r.value(x)) for r in (jp.relax(p, 1.0) for p in penalties)]

        shape = jax.ShapeDtypeStruct((n,), jnp.float32)
        export = jax.export.export(jax.jit(sorted_operators), platforms=["cuda"])
        text = export(shape, shape).mlir_module()
        # Each condition must compare a counter with the last constant of that name.
        counts = []
        for loop in re.finditer(r"cond \{(.*?)\} do \{", text, re.S):
            (name,) = re.findall(r"compare +LT, %iterArg\w*, (%\w+),", loop[1])
            counts += re.findall(rf"{name} = stablehlo.constant dense<(\d+)>", text[: loop.end()])[
                -1:
            ]
        assert len(counts) == text.count("stablehlo.while")
        return sorted(map(int, counts))

    short = loops(100)
    assert 0 < max(short) <= 32
    assert loops(5000) == short


@pytest.mark.usefixtures("x64")
def test_the_bits_of_a_float64_need_no_cast_off_the_cpu():
    rng = np.random.default_rng(0)
    special = [0, 1, -1, 2, 0.5, np.inf, -np.inf, np.finfo(float).max, np.finfo(float).tiny]
    x = np.r_[special, rng.normal(size=2000) * 10 ** rng.uniform(-300, 300, 2000)]
    np.testing.assert_array_equal(bits._encoded(x), x.view(np.int64))
    np.testing.assert_array_equal(bits._decoded(x.view(np.int64)), x)

    def calls(x):
        pursuit = jp.recover(jnp.outer(x, x), x, n_starts=0).x
        return jp.convert(jnp.sign, 1.0)(x), jp.erowl(x, jnp.arange(9.0), 1.0), pursuit

    text = jax.export.export(jax.jit(calls), platforms=["tpu"])(x[:9]).mlir_module()
    assert not re.search(r"bitcast_convert.*f64", text)


def test_the_squares_of_a_large_matrixs_columns_take_no_loop_off_the_cpu():
    squares = jax.jit(lambda A: Dense(A).column_squares(None))
    shape = jax.ShapeDtypeStruct((4000, 1000), jnp.float32)
    texts = [jax.export.export(squares, platforms=[p])(shape).mlir_module() for p in ("cpu", "tpu")]
    assert ["while" in text for text in texts] == [True, False]


def test_an_export_gets_the_method_of_its_target():
    def text(platform):
        solve = jax.jit(lambda A: jp.minimize(jp.LeastSquares(A, A[:, 0]), jp.L1(1.0)).x)
        shape = jax.ShapeDtypeStruct((30, 200), jnp.float32)
        return jax.export.export(solve, platforms=[platform])(shape).mlir_module()

    texts = [text(platform) for platform in ("cpu", "cuda", "tpu")]
    assert ["optimization_barrier" in t for t in texts] == [True, False, False]  # In the kernel.
    assert [bool(re.search("dot_general.*f64", t)) for t in texts] == [True, True, False]


def test_a_program_that_was_traced_for_an_accelerator_gives_a_cpu_its_own_method(monkeypatch):
    A, y, _ = gaussian(0, 30, 201, dtype=np.float32)
    solve = jax.jit(jax.vmap(lambda y: jp.minimize(jp.LeastSquares(A, y), jp.L1(1.0))))
    with monkeypatch.context() as patch:
        patch.setattr(platforms, "current", lambda: platforms.assumed() or "tpu")
        traced = solve.trace(np.stack([y, 2 * y]))
        lowered = traced.lower()
    assert ("f64" in str(traced.jaxpr), "xf64>" in lowered.as_text()) == (False, True)
    close(lowered.compile()(np.stack([y, 2 * y])).x[1], exact.lasso(A, 2 * y, 1.0), 1e-5)


@pytest.mark.long
@pytest.mark.usefixtures("as_on_an_accelerator", "unoptimised")
@pytest.mark.parametrize("loss", [jp.LeastSquares, jp.Logistic], ids=["together", "side by side"])
def test_memory_does_not_grow_with_the_lanes(loss):
    def solve(y):
        return jp.minimize(loss(np.ones((64, 256), np.float32), y), jp.L1(0.1)).x

    def working(count):
        program = jax.jit(jax.vmap(solve)).lower(jax.ShapeDtypeStruct((count, 64), jnp.float32))
        return program.compile().memory_analysis().temp_size_in_bytes

    assert working(10**6) < min(1.2 * working(10**5), 4 * 2**30)


@pytest.mark.usefixtures("as_on_an_accelerator")
def test_lanes_in_blocks_keep_their_places(monkeypatch):
    monkeypatch.setattr(batching, "_BLOCK_ENTRIES", 40)

    def search(y, factor):
        return jax.lax.while_loop(lambda v: v.sum() < 99, lambda v: factor * v, y)

    def nested(Y, factors):
        solve = jax.vmap(functools.partial(batching.at_own_pace, search), (0, None))
        return jax.vmap(solve, (None, 0))(Y, factors)

    Y, factors = np.random.default_rng(0).uniform(1, 9, (11, 10)), np.arange(2.0, 5.0)
    assert "f32[11,10] = mul" not in str(jax.make_jaxpr(nested)(Y, factors))
    close(nested(Y, factors), jax.vmap(jax.vmap(search, (0, None)), (None, 0))(Y, factors), 0)


@pytest.mark.usefixtures("as_on_an_accelerator")
def test_small_tables_stay_on_the_host_beside_an_accelerator(monkeypatch):
    def fit(m):
        A, y, _ = gaussian(0, m, 30)
        return SparseRegressorCV(n_strengths=20).fit(A, y), jp.recover(
            np.float32(A), np.float32(y), 3
        )

    fit(203)
    with compilations() as seen:
        fit(204)
    assert seen == []
    loss = jp.LeastSquares(*gaussian(0, 30, 8)[:2])
    assert jp.minimize(loss, jp.L1(1.0)).method == "coordinate"
    monkeypatch.setattr(phases, "_MOST_FETCHED", 200)
    assert jp.minimize(loss, jp.L1(1.0)).method == "newton"


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize(("n", "width", "arrays"), [(2, 1, 1), (64, 1, 2), (37, 3, 1), (130, 4, 2)])
def test_halving_solves_the_system_of_a_trend(n, width, arrays):
    rng = np.random.default_rng(n)
    inside = np.arange(n)[None] + np.arange(width + 1)[:, None] < n
    band = rng.normal(size=(width + 1, arrays, n)) * inside[:, None]
    h, f, g = rng.uniform(0.5, 2, n), rng.normal(size=n), rng.normal(size=(arrays, n))
    c = 10 ** rng.uniform(-6, 6, (arrays, n)) * (rng.random((arrays, n)) < 0.8)
    x, y = jax.jit(
        lambda: halving.solve(halving.factorise(*map(jnp.asarray, (band, h, c))), f, g)
    )()
    L = np.concatenate(
        [sum(np.diag(b[: n - d], d) for d, b in enumerate(rows)) for rows in band.swapaxes(0, 1)]
    )
    weights = c.ravel() ** 0.5
    expected = np.linalg.lstsq(
        np.r_[np.diag(h**0.5), weights[:, None] * L], np.r_[f / h**0.5, weights * g.ravel()]
    )[0]
    close(x, expected, 1e-9)
    close(h * x + np.ravel(y) @ L, f, 1e-8, atol=1e-8)


def test_no_loop_of_a_trend_grows_with_its_length_off_the_cpu():
    def longest(platform):
        def total(y):
            loss = jp.LeastSquares(lambda x: x, y, like=y)
            return jp.minimize(loss, jp.L1(9.0), transform=lambda x: jnp.diff(x, 2)).x.sum()

        export = jax.export.export(jax.jit(jax.grad(total)), platforms=[platform])
        text = export(jax.ShapeDtypeStruct((777,), jnp.float32)).mlir_module()
        conditions = "".join(re.findall(r"cond \{.*?\} do", text, re.S))
        names = set(re.findall(r"compare +LT, %iterArg\w*, (%\w+),", conditions))
        return any(f"{name} = stablehlo.constant dense<777>" in text for name in names)

    assert [longest(platform) for platform in ("cpu", "cuda", "tpu")] == [True, False, False]


def test_the_check_compares_the_two_plans_and_fails_on_a_wrong_answer(monkeypatch, capsys):
    assert accelerator.main(["small table"]) == 0
    assert "There is no accelerator" in capsys.readouterr().out
    jobs = {
        "differs": accelerator.Job(lambda: np.float32(1 + platforms.on_cpu()), ()),
        "stops": accelerator.Job(
            accelerator._fit(jp.L1(0.1), max_steps=1), gaussian(0, 9, 5)[:2], compiled=False
        ),
    }
    monkeypatch.setattr(accelerator, "jobs", lambda: jobs)
    assert (accelerator.main([]), accelerator.main(["another"])) == (1, 2)
    assert re.search(
        "ABOVE.*step limit.*did not pass: differs, stops", capsys.readouterr().out, re.S
    )


@pytest.mark.long
@pytest.mark.usefixtures("unoptimised")
@pytest.mark.parametrize("job", accelerator.jobs())
def test_each_job_of_the_check_passes(job, capsys):
    assert accelerator.main([job]) == 0, capsys.readouterr().out
