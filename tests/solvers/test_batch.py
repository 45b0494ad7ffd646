"""Many problems with one matrix, under `vmap` or as the columns of y."""

import functools
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import nnls
from sklearn.datasets import load_breast_cancer, load_digits

import jaxprox as jp
from experiments.benchmarks import many
from experiments.language import rivals
from jaxprox._jax.tracing import trace
from jaxprox.montecarlo import chunks
from jaxprox.penalties.columns import axis_of_columns
from jaxprox.solvers.methods.active_set import method as active_set
from jaxprox.solvers.methods.shared_admm import admm, faces
from jaxprox.solvers.penalised import Penalised
from jaxprox.solvers.solution import RUNNING
from tests import exact
from tests.catalogue import OwnL0
from tests.reference import close

ATOMS, PATCHES = many.ATOMS, many.patches(200, 0)
STRENGTHS = np.geomspace(0.3, 0.03, 200, dtype=np.float32)
TOLERABLE = 1e-4
"""The error that CONVERGED allows in float32."""


def errors(found, expected):
    return np.linalg.norm(found - expected, axis=-1) / (np.linalg.norm(expected, axis=-1) + 1e-30)


def runs_together(fn, *arguments):
    return "eigh" in str(jax.make_jaxpr(fn)(*arguments))


@functools.partial(jax.vmap, in_axes=(None, 0, 0))
def lassos(A, y, strength):
    return jp.minimize(jp.LeastSquares(A, y), jp.L1(strength))


@pytest.fixture(scope="module")
def coded():
    return lassos(ATOMS, PATCHES, STRENGTHS)


def test_patches_are_within_their_tolerance_and_their_bounds(coded):
    best = np.array([exact.lasso(ATOMS, y, s) for y, s in zip(PATCHES, STRENGTHS, strict=True)])
    program = jax.jit(lassos).lower(ATOMS, PATCHES, STRENGTHS).as_text()
    assert "optimization_barrier" not in program  # That is the mark of one problem's kernel.
    assert coded.converged.all()
    assert (coded.guarantee == jp.Guarantee.GLOBAL.value).all()
    assert (np.linalg.norm(coded.x - best, axis=1) <= coded.error_bound).all()
    assert np.isfinite(coded.error_bound).mean() > 0.95
    # An entry is known only as well as its threshold is.
    assert (
        np.linalg.norm(coded.x - best, axis=1)
        <= TOLERABLE * (np.linalg.norm(best, axis=1) + STRENGTHS / 16)
    ).all()
    assert np.count_nonzero(best, 1).max() > 32
    assert coded.steps[~best.any(1)].max() <= 4


def test_a_bad_problem_changes_no_other(coded):
    Y, strengths = PATCHES.copy(), STRENGTHS.copy()
    Y[3, 5], Y[4], strengths[5], strengths[6] = np.nan, 3e38, -1, 1e-9
    out = lassos(ATOMS, Y, strengths)
    assert out.status[3:6].tolist() == [jp.Status.NONFINITE_INPUT] * 3
    assert np.isnan(out.x[3:6]).all()
    others = np.r_[:3, 7:200]
    assert np.array_equal(out.status[others], coded.status[others])
    assert np.array_equal(out.x[others], coded.x[others])


@settings(max_examples=5)
@given(seed=st.integers(0, 99), widest=st.integers(0, 40))
def test_each_problem_may_have_its_own_units_and_place(coded, seed, widest):
    rng = np.random.default_rng(seed)
    order, units = rng.permutation(200), np.float32(2.0 ** rng.integers(-widest, widest + 1, 200))
    out = lassos(ATOMS, units[:, None] * PATCHES[order], units * STRENGTHS[order])
    assert out.converged.all()
    assert errors(out.x / units[:, None], coded.x[order]).max() < 2 * TOLERABLE


@pytest.mark.parametrize("seed", [1, *(pytest.param(s, marks=pytest.mark.long) for s in (2, 3))])
def test_no_false_convergence_where_columns_nearly_repeat(seed):
    rng, A = np.random.default_rng(seed), ATOMS.copy()
    A[:, 128:] = A[:, :128] + np.geomspace(1e-6, 1e-1, 128) * rng.normal(size=(64, 128)) / 8
    out = lassos(A, PATCHES, STRENGTHS)
    best = np.array([exact.lasso(A, y, s) for y, s in zip(PATCHES, STRENGTHS, strict=True)])
    allowed = TOLERABLE * (np.linalg.norm(best, axis=1) + STRENGTHS / 16)
    assert out.converged.all()
    assert (np.linalg.norm(out.x - best, axis=1) <= np.minimum(allowed, out.error_bound)).all()


def test_newtons_steps_end_at_once_on_a_face_that_the_prox_does_not_keep():
    loss, box = jp.LeastSquares(jnp.float32([[1, 0.5], [0, 1]]), [4.0, 1.0]), jp.Box(-9.0, 3.0)

    @jax.jit
    def settled(start):
        objective, penalty = loss._objective(start).prepared(), Penalised.of(box, start)
        point = admm.Point(start, 0 * start, jnp.float32(1))
        spectrum = admm.spectrum(objective, penalty)
        return faces.settle(objective, penalty, spectrum, point, jnp.float32(1e-5), jnp.int32(999))

    # Both entries look free from the first start, and Newton's step then crosses the bound.
    wrong, right = settled(jnp.ones(2)), settled(jnp.float32([4, 1]))
    assert right.status == jp.Status.CONVERGED.value
    close(right.point.z, [3, 1.2], 1e-6)
    assert (wrong.status, wrong.steps < right.steps + 2) == (RUNNING, True)


def test_unmixing_matches_nnls_in_each_column_whatever_its_units():
    spectra, mixed = many.mixtures(300, 0)
    mixed *= np.geomspace(1e-4, 1e4, 300, dtype=np.float32)[:, None]
    best = np.array([nnls(np.float64(spectra), y)[0] for y in mixed])
    for chosen in np.s_[:], np.s_[::100]:  # Together, and one by one.
        out = jp.minimize(jp.LeastSquares(spectra, mixed[chosen].T), jp.NonNegative(jp.L1(0.0)))
        assert out.status.shape == ()
        assert out.converged
        assert errors(out.x.T, best[chosen]).max() < TOLERABLE
        assert np.linalg.norm(out.x.T - best[chosen]) <= out.error_bound < np.inf


@pytest.mark.long
def test_a_path_on_a_raw_table_with_weights_an_intercept_and_a_strength_for_each_column():
    table, rng = np.float32(load_breast_cancer().data[:200, :12]), np.random.default_rng(0)
    weights, shares = np.arange(200) % 3, np.geomspace(0.5, 2, 70, dtype=np.float32)
    x = rng.normal(size=(12, 70)) * (rng.random((12, 70)) < 0.4) / table.std(0)[:, None]
    Y = np.float32(table @ x + rng.normal(size=(200, 70)))
    loss, values = jp.LeastSquares(table, Y, intercept=True, weights=weights), [30.0, 3.0, 0.3]
    out = jp.path(loss, lambda s: jp.L1(s * shares), values)
    assert out.converged.tolist() == [True] * 3
    for stage, j in np.ndindex(3, 70):
        rows = np.repeat(np.arange(200), weights)
        best = exact.lasso(table[rows], Y[rows, j], values[stage] * shares[j], True)
        level = (Y[rows, j] - table[rows] @ best).mean()
        assert errors(out.x[stage, :, j] * table.std(0), best * table.std(0)) < TOLERABLE
        close(out.intercept[stage, j], level, 1e-3, atol=1e-3 * Y[:, j].std())


def long(*values, id):
    return pytest.param(*values, marks=pytest.mark.long, id=id)


WAVES = (
    np.exp(1j * np.pi * np.outer(np.arange(16), np.linspace(-1, 1, 24, endpoint=False))).astype("F")
    / 4
)
SPARSE = scipy.sparse.csr_array(ATOMS[:, :100] * (abs(ATOMS[:, :100]) > 0.1))


@pytest.mark.parametrize(
    ("A", "Y", "penalty"),
    [
        long(WAVES, PATCHES[:64, :16] + 1j * PATCHES[:64, 16:32], jp.L1(0.03), id="complex"),
        long(ATOMS, PATCHES[:128].reshape(64, 2, 64).mT, jp.Grouped(jp.L1(0.2)), id="two targets"),
        long(ATOMS, PATCHES[:64], jp.SLOPE(np.linspace(0.2, 0.05, 256)), id="ties"),
        long(SPARSE, PATCHES[:64], jp.Box(-0.05, 0.1), id="sparse, with large faces"),
        long(ATOMS, PATCHES[:64], jp.relax(jp.TopK(6), 9.0), id="relaxed"),
    ],
)
def test_a_convex_objective_has_the_answers_of_a_loop(A, Y, penalty):
    def solve(y):
        return jp.minimize(jp.LeastSquares(A, y, ridge=0.125), penalty)

    assert runs_together(jax.vmap(solve), Y)
    out, alone = jax.vmap(solve)(Y), [solve(y).x.ravel() for y in Y]
    assert out.converged.all()
    assert errors(out.x.reshape(64, -1), np.array(alone)).max() < 2 * TOLERABLE
    assert (out.guarantee == jp.Guarantee.GLOBAL.value).all()


@pytest.mark.parametrize(
    "penalty",
    [jp.relax(jp.L0(0.02), 2.0), long(jp.L0(0.005), id="hard"), long(OwnL0(0.005), id="own")],
)
@pytest.mark.broad
def test_other_objectives_end_level_and_as_low_as_in_a_loop(penalty):
    def objective(x):
        return ((x @ ATOMS.T - PATCHES) ** 2).sum(1) / 2 + penalty.value(x)

    out = jax.vmap(lambda y: jp.minimize(jp.LeastSquares(ATOMS, y), penalty))(PATCHES)
    alone = np.array([jp.minimize(jp.LeastSquares(ATOMS, y), penalty).x for y in PATCHES])
    assert out.converged.mean() > 0.98
    assert (out.guarantee == jp.Guarantee.STATIONARY.value).all()
    stepped = penalty.prox(out.x - (out.x @ ATOMS.T - PATCHES) @ ATOMS / 16, 1 / 16)
    assert errors(stepped, out.x)[out.converged].max() < 1e-5
    assert (objective(out.x) <= objective(0 * out.x) * (1 + 1e-5)).all()
    assert objective(out.x).sum() < 1.02 * objective(alone).sum()


@pytest.mark.usefixtures("x64", "kernels_on_any_jax")
def test_derivatives_follow_the_lassos_closed_form(monkeypatch):
    monkeypatch.setattr(active_set, "block_size", lambda _: 24)  # Three blocks, which overlap.
    A, Y = np.float64(ATOMS[:, ::9]), np.float64(PATCHES[:70])

    def total(Y, strength):
        x = jax.vmap(lambda y: jp.minimize(jp.LeastSquares(A, y), jp.L1(strength)).x)(Y)
        return x.sum(), x

    (in_y, in_strength), x = jax.jit(jax.grad(total, (0, 1), has_aux=True))(Y, 0.02)
    close(x, [exact.lasso(A, y, 0.02) for y in Y], 1e-9)
    moves = [np.linalg.solve(A[:, s].T @ A[:, s], np.ones(s.sum())) for s in np.array(x != 0)]
    close(in_y, [A[:, row != 0] @ move for row, move in zip(np.array(x), moves, strict=True)], 1e-7)
    close(
        in_strength,
        -sum(np.sign(r[r != 0]) @ m for r, m in zip(np.array(x), moves, strict=True)),
        1e-7,
    )


@pytest.mark.parametrize(
    ("share", "pattern"), [(0.75, jp.Flat(jp.TopK(384))), (None, jp.Blocks(jp.TopK(2), 4, axis=0))]
)
def test_a_layer_is_pruned_to_its_pattern_as_well_as_by_admm(share, pattern):
    rng = np.random.default_rng(0)
    X = np.float32(np.logaddexp(load_digits().data[:600] / 16 @ rng.normal(size=(64, 48)), 0))
    W = np.float32(rng.normal(size=(48, 32)))
    out = jp.minimize(jp.LeastSquares(X, X @ W), pattern)
    assert out.converged
    assert np.count_nonzero(out.x) == W.size * (1 - (share or 0.5))
    assert pattern.value(out.x).sum() == 0
    ours, plain, greedy = (
        ((X @ (V - W)) ** 2).sum()
        for V in (out.x, *(f(W, X.T @ X, share) for f in (rivals.admm, rivals.sparsegpt)))
    )
    assert ours <= plain < greedy

    brief = jp.minimize(jp.LeastSquares(X, X @ W), pattern, max_steps=150)
    assert brief.steps <= 150
    assert pattern.value(brief.x).sum() == 0
    assert ((X @ (brief.x - W)) ** 2).sum() < 1.01 * ours


@pytest.mark.parametrize(
    ("penalty", "axis"),
    [
        (None, -1),
        (jp.NonNegative(2 * jp.relax(jp.L0(np.ones(4)), 1.0)), -1),
        (OwnL0(1.0), -1),
        (jp.Along(jp.TopK(2), 0), -2),
        (jp.Blocks(jp.TopK(2), 4, axis=0), -3),
        (jp.Grouped(jp.L1(1.0), axis=0, groups=np.arange(8) // 2), -2),
        *(
            (coupled, None)
            for coupled in (
                *(
                    jp.TopK(2),
                    jp.Flat(jp.TopK(2)),
                    jp.Blocks(jp.TopK(1), 2),
                    jp.Grouped(jp.L1(1.0)),
                ),
                *(jp.Spectral(jp.L1(1.0)), jp.Grouped(jp.TopK(1), axis=0), OwnL0(np.ones(4))),
            )
        ),
    ],
)
def test_only_a_sum_over_the_columns_is_taken_apart(penalty, axis):
    assert axis_of_columns(penalty, np.zeros((8, 4), np.float32)) == axis


def test_a_few_columns_keep_their_own_parameters_and_the_worst_status():
    Y, strengths = PATCHES[:3].T * 9, np.random.default_rng(0).uniform(0.1, 1, (32, 3))
    out = jp.minimize(jp.LeastSquares(ATOMS[:, ::8], Y), jp.L1(strengths))
    for x, y, s in zip(out.x.T, Y.T, strengths.T, strict=True):
        close(x, exact.lasso(ATOMS[:, ::8] / s, y, 1.0) / s, 1e-4)
    with pytest.raises(ValueError, match="strength"):
        jp.minimize(jp.LeastSquares(ATOMS[:, ::8], Y), jp.L1(strengths[:, 0]))
    Y[0, 1] = np.nan
    spoilt = jp.minimize(jp.LeastSquares(ATOMS[:, ::8], Y), jp.L1(strengths))
    assert (spoilt.status, spoilt.guarantee) == (jp.Status.NONFINITE_INPUT, jp.Guarantee.NONE)
    assert np.array_equal(spoilt.x[:, ::2], out.x[:, ::2])


@pytest.mark.parametrize("transform", [None, jp.differences])
def test_own_matrices_go_in_turn_on_a_cpu_and_side_by_side_elsewhere(transform):
    def solve(A):
        return jp.minimize(jp.LeastSquares(A, A[:, 0]), jp.L1(1.0), transform=transform).x

    def batched_loops(platform):
        export = jax.export.export(jax.jit(jax.vmap(solve)), platforms=[platform])
        text = export(jax.ShapeDtypeStruct((77, 9, 5), jnp.float32)).mlir_module()
        return sum("tensor<77xi1>" in loop for loop in re.findall(r"cond \{.*?\} do", text, re.S))

    assert batched_loops("cpu") <= 1 < batched_loops("cuda")  # One is for a derivative alone.


def test_trials_that_share_a_matrix_get_chunks_large_enough_to_gain():
    def trial(key):
        return jp.minimize(jp.LeastSquares(ATOMS, jax.random.normal(key, (64,))), jp.L1(1.0)).x

    assert chunks.size(trace(trial, jax.random.key(0)).program, 10**4, None, True, 2) >= 64


@pytest.mark.long
def test_the_working_memory_does_not_grow():
    def working(count):
        solve = jax.jit(lambda Y: lassos(ATOMS, Y, jnp.full(len(Y), 0.1)).x)
        program = solve.lower(jax.ShapeDtypeStruct((count, 64), jnp.float32)).compile()
        return program.memory_analysis().temp_size_in_bytes

    assert working(10**5) < 1.2 * working(10**4)
