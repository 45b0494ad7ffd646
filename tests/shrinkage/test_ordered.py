import itertools

import cvxpy as cp
import jax
import numpy as np
import pytest
import scipy.optimize
from hypothesis import given
from hypothesis import strategies as st

import jaxprox as jp
from jaxprox.shrinkage import bisection, pooling, sorting
from tests import reference
from tests.reference import check_derivatives, close

pytestmark = pytest.mark.usefixtures("x64")


@pytest.mark.parametrize(("w", "delta"), [([0, 2], 1.0), ([1, 5], 0.25), ([0.5, 1.5], 3.0)])
def test_the_papers_closed_form_in_every_region_and_on_the_boundaries(w, delta):
    t, gap, edge = np.linspace(0, 6, 25), w[1] - w[0], delta * w[0] / (1 + delta)
    borders = [
        t,
        t + delta * gap / (1 + delta),
        (t + edge) / (1 + delta),
        sum(w) / (1 + delta) + gap - t,
    ]
    x = np.concatenate(
        [np.random.default_rng(0).normal(size=(500, 2)) * 3, *(np.c_[t, b] for b in borders)]
    )
    x = np.concatenate([x, x[:, ::-1]])
    expected, regions = zip(*(reference.paper_erowl(v, w, delta) for v in x), strict=True)
    assert set(regions) == {"C1", "C2", "first", "second"}
    close(jp.erowl(x, w, delta), expected, 1e-13)
    # A third entry of zero, with an infinite weight, sends the same points down the general path.
    close(jp.erowl(np.pad(x, [(0, 0), (0, 1)]), [*w, np.inf], delta)[:, :2], expected, 1e-13)
    close(jp.envelope(jp.ROWL(w)).value(x), [reference.paper_envelope(v, w) for v in x], 1e-13)


@pytest.mark.parametrize("n", [3, 4])
def test_erowl_against_a_conic_solver(n):
    rng = np.random.default_rng(n)
    for delta in 0.2, 1.0, 5.0:
        x, w, u = 1 + rng.normal(size=n), np.sort(rng.uniform(0, 3, n)), cp.Variable(n)
        norms = [cp.norm(cp.pos(cp.abs(u) - np.array(v))) for v in itertools.permutations(w)]
        objective = delta * cp.square(cp.maximum(*norms)) + cp.sum_squares(u - (1 + delta) * x)
        cp.Problem(cp.Minimize(objective)).solve(solver=cp.CLARABEL)
        # The solver's gap of 1e-8 leaves u uncertain by its square root.
        close(delta * jp.erowl(x, w, delta), (1 + delta) * x - u.value, 0, atol=2e-4)


@pytest.mark.parametrize("n", [2, 4])
def test_rowl_is_the_best_over_all_permutations(n):
    rng = np.random.default_rng(0)
    x, w = rng.normal(size=(50, n)) * 2, np.sort(rng.uniform(0, 2, n))
    options = np.array(
        [np.sign(x) * np.maximum(np.abs(x) - v, 0) for v in itertools.permutations(w)]
    )
    costs = reference.ordered_value(options, w) + ((options - x) ** 2).sum(-1) / 2
    close(jp.rowl(x, w), options[costs.argmin(0), np.arange(50)])


@given(
    seed=st.integers(0, 2**31),
    n=st.sampled_from([1, 2, 7, 90]),
    digits=st.sampled_from([0, 1, 9]),
    delta=st.sampled_from([1e-3, 0.3, 1.0, 30.0]),
    n_infinite=st.integers(0, 3),
)
def test_sorted_and_sort_free_kernels_match_the_textbook_loop(seed, n, digits, delta, n_infinite):
    rng = np.random.default_rng(seed)
    x, w = (2 * rng.normal(size=(3, n))).round(digits), np.sort(rng.uniform(0, 4, n).round(digits))
    w[max(n - n_infinite, 0) :] = np.inf
    close(jp.erowl(x, w, delta), [reference.isotonic_erowl(v, w, delta) for v in x])

    k, strength = rng.integers(0, n + 1), w[-1]
    w = np.where(np.arange(n) < k, 0, strength)
    trimmed, general = jp.TrimmedL1(k, strength), jp.ROWL(w)
    close(jp.relax(trimmed, delta).prox(x), [reference.isotonic_erowl(v, w, delta) for v in x])
    close(trimmed.prox(x), general.prox(x), 0)
    close(jp.envelope(trimmed).value(x), jp.envelope(general).value(x))


@pytest.mark.parametrize("n", [2, 5, 70])
@pytest.mark.parametrize("kind", [float, complex])
def test_derivatives(n, kind):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(20, n)) + (1j * rng.normal(size=(20, n)) if kind is complex else 0)

    def both(x, w, delta):
        return jp.erowl(x, w, delta) + jp.rowl(x, w)

    check_derivatives(both, (x, np.linspace(0.1, 2, n), 0.7), h=1e-8, tol=2e-6)


def test_axis_batched_parameters_and_vmap_agree():
    rng = np.random.default_rng(0)
    x, w, delta = (
        rng.normal(size=(4, 5)),
        np.sort(rng.uniform(0, 2, (4, 5))),
        rng.uniform(0.1, 2, 4),
    )
    expected = np.array(list(map(reference.isotonic_erowl, x, w, delta)))
    close(jp.erowl(x, w, delta), expected)
    close(jp.erowl(x.T, w, delta, axis=0), expected.T)
    nested = jax.vmap(jax.vmap(jp.erowl, (0, 0, None)), (None, None, 0))(x, w, delta)
    close(np.asarray(nested)[range(4), range(4)], expected)


@pytest.mark.parametrize("n", [2, 3, 100])
def test_ties_favour_the_earlier_entry(n):
    close(jp.rowl(np.full(n, 200.0), np.arange(n)), 200 - np.arange(n), 0)


def test_infinite_weight():
    close(jp.rowl([3.0, 1.0], [0, np.inf]), [3, 0], 0)


@pytest.mark.parametrize("delta", [1e-8, 1.0, 1e6])
def test_one_block_of_a_hundred_thousand_in_float32(delta):
    n = 100_000
    x, w = np.full(n, 3.3, np.float32), np.linspace(0, 2, n)
    close(jp.erowl(x, w, delta), np.full(n, 3.3 - 1 / (1 + delta)), 1e-6)
    level = 3.3 * (1 + delta) / (1 + delta / 4)
    close(jp.relax(jp.TopK(n // 4), delta).prox(x), np.full(n, level / 4), 1e-6)


def test_a_few_pooled_among_many_kept_in_float32():
    n, k = 100_003, 90_000
    x = np.where(np.arange(n) < k - 1, 9, 0).astype(np.float32)
    x[-2:] = 1, 0.501
    close(jp.relax(jp.TopK(k), 1.0).prox(x)[-2:], jp.erowl(x[-2:], [0, np.inf], 1.0), 0, atol=1e-6)


@given(
    seed=st.integers(0, 2**31),
    digits=st.sampled_from([0, 1, 9]),
    delta=st.sampled_from([1e-9, 1e-3, 1.0, 1e4]),
    scale=st.sampled_from([1e-12, 1.0, 1e12]),
    dtype=st.sampled_from([np.float32, np.float64]),
)
def test_pooling_by_bisection_matches_the_loop(seed, digits, delta, scale, dtype):
    """The three problems that `pool` serves, with ties, zeros and infinite weights."""
    rng = np.random.default_rng(seed)
    a = scale * -np.sort(-np.abs(2 * rng.normal(size=(20, 37))).round(digits))
    w, one = scale * np.sort(rng.uniform(0, 3, a.shape).round(digits)), np.ones((20, 1))
    weights, beta = np.where(w > 2.8 * scale, np.inf, w), delta / (1 + delta)
    for rows, unit in [
        ((a, 0 * a, weights, one / (1 + delta), one * beta), beta),
        ((a - w[:, ::-1], 0 * a, np.inf + a, one, 0 * one), 1),
        ((0 * a, a + scale, w, 0 * one, one), 1),
    ]:
        rows = [dtype(v) for v in rows]
        shift = jax.jit(bisection.blocks)(*rows)[2]
        expected = jax.jit(pooling._sweep)(*map(np.float64, rows))[2]
        close(shift, expected, 0, atol=64 * np.finfo(dtype).eps * scale * unit)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_pooling_of_many_rows_full_of_ties(dtype):
    """At a tie either choice is right, but each field of the loop must make the same one."""
    rng = np.random.default_rng(0)
    x, w = np.abs(2 * rng.normal(size=(3000, 37))).round(1), rng.uniform(0, 3, (3000, 37)).round(1)
    x, w = -np.sort(-x), -np.sort(-w)
    expected = [scipy.optimize.isotonic_regression(row, increasing=False).x for row in x - w]
    close(jp.SLOPE(dtype(w)).prox(dtype(x)), np.maximum(expected, 0), 0, atol=1e-5)


def test_bisection_keeps_a_long_block_whole_and_equal_entries_apart():
    n, one = 20_000, np.ones((1, 1), np.float32)
    a, weights = np.full((1, n), 3.3, np.float32), np.linspace(0, 2, n, dtype=np.float32)[None]
    blocks = jax.jit(bisection.blocks)
    last, alone, shift, n_active = blocks(a, 0 * a, weights, one, 1e-8 * one)
    assert (last.min(), alone.any(), n_active.item()) == (n - 1, False, n)
    close(shift, np.full_like(a, 2.3e-8), 1e-6, atol=0)
    assert blocks(a, 0 * a, 0 * a + 1, one / 2, one / 2)[1].all()


@pytest.mark.parametrize(
    ("shape", "dtype"), [((3, 30), np.int32), ((40, 30), np.int64), ((40, 16), np.int32)]
)
def test_every_way_to_rank_agrees_with_numpy(shape, dtype):
    rng = np.random.default_rng(0)
    values = np.append(rng.integers(np.iinfo(dtype).min, 0, 12, dtype), dtype([-1, -2, -2049]))
    keys = rng.choice(values, shape)
    expected = np.argsort(np.argsort(keys, kind="stable"))
    for method in sorting._by_argsort, sorting._by_counting, sorting._by_search, sorting._by_radix:
        close(jax.jit(method)(keys), expected, 0)


def test_many_rows_go_in_batches_that_need_not_divide_them():
    x, w = np.random.default_rng(0).normal(size=(20_001, 7)), np.linspace(0, 2, 7)
    close(jp.relax(jp.TopK(2), 1.0).prox(x), jp.erowl(x, np.where(w < 0.5, 0, np.inf), 1.0))
    out, back = jax.vjp(lambda w: jp.erowl(x, w, 1.0)[-20:], w)
    close(out, [reference.isotonic_erowl(v, w, 1.0) for v in x[-20:]])
    close(back(out), jax.vjp(lambda w: jp.erowl(x[-20:], w, 1.0), w)[1](out))
