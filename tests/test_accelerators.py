"""What can be tested with no accelerator: that every path lowers for one, at full precision."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxprox as jp
from jaxprox import _bits as bits
from jaxprox.linalg.matrices import Dense
from tests.catalogue import ROWS, OwnROWL, build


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
