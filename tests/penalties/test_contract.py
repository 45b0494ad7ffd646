"""One contract for every penalty: plain, relaxed, lifted and combined."""

import itertools

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxprox as jp
from tests.catalogue import BUILT_IN, COMBINATIONS, ROWS, build
from tests.reference import check_derivatives, close

pytestmark = pytest.mark.usefixtures("x64")
names = pytest.mark.parametrize("name", ROWS)


def singular_values(x):
    s = np.linalg.svd(x, compute_uv=False)
    return np.where(s > 1e-12, s, 0)


LIFTS = {
    "vector": (lambda p: p, (3,), np.abs),
    "grouped": (jp.Grouped, (3, 2), lambda x: np.linalg.norm(x, axis=-1)),
    "spectral": (jp.Spectral, (4, 3), singular_values),
}
lifts = pytest.mark.parametrize("lift", LIFTS)
# A lift sees only its penalty's kernel, so one penalty of each kind goes through it here.
forms = pytest.mark.parametrize(
    ("name", "form"),
    [
        *itertools.product(ROWS, ["plain", "vector"]),
        *itertools.product(["MCP", "LogSum", "ROWL", "TopK", "OwnL0"], ["grouped", "spectral"]),
    ],
)
N_POINTS, N_NEIGHBOURS = 40, 60


def points(shape, seed=0):
    rng = np.random.default_rng(seed)
    sizes = rng.uniform(0.2, 2.5, (N_POINTS, *[1] * len(shape)))
    return sizes * rng.normal(size=(N_POINTS, *shape)) / np.prod(shape[1:]) ** 0.5


def neighbours(x):
    """x itself, then random points at every distance from it, along a new first axis."""
    radii = np.append(0, np.geomspace(1e-5, 3, N_NEIGHBOURS - 1)).reshape(-1, *[1] * x.ndim)
    return x + radii * np.random.default_rng(1).normal(size=(N_NEIGHBOURS, *x.shape))


def dot(a, b, shape):
    return (a * b).sum(tuple(range(-len(shape), 0)))


@names
def test_prox_beats_a_grid_at_every_step(name):
    row, penalty, x = ROWS[name], build(name), points((3,))
    axis = np.append(0, np.geomspace(0.02, 7, 45))
    grid = np.array(list(itertools.product(axis, repeat=3)))
    grid_values = row.value(grid, *row.numbers) + 0 * grid[:, 0]
    close(penalty.value(x), row.value(x, *row.numbers))
    for step in 0.05, 1.0, 2.2, 2.7, 3.5, 8.0:
        p = np.asarray(penalty.prox(x, step))
        near = np.where(p == 0, 0, neighbours(p))
        costs = step * row.value(near, *row.numbers) + ((near - x) ** 2).sum(-1) / 2
        on_grid = step * grid_values + (grid**2).sum(-1) / 2 - np.abs(x) @ grid.T
        assert np.all(costs[0] <= costs.min(0) + 1e-12)
        assert np.all(costs[0] <= on_grid.min(1) + (x**2).sum(-1) / 2 + 1e-12)


@pytest.mark.parametrize("name", ["ROWL", "SLOPE", "TrimmedL1", "TopK"])
@pytest.mark.usefixtures("as_on_an_accelerator")
def test_the_contract_holds_on_the_path_for_accelerators(name):
    test_relaxation_and_envelope_follow_from_the_plain_prox(name, "vector")
    test_derivatives_match_finite_differences(name, "vector")


@names
@lifts
def test_relaxation_and_envelope_follow_from_the_plain_prox(name, lift):
    """p is the relaxation at x exactly if (1 + delta) x - delta p is a prox of the potential."""
    row, (wrap, shape, magnitudes) = ROWS[name], LIFTS[lift]
    penalty, x = wrap(build(name)), points(shape)
    for delta in 0.1, 3.0:
        relaxed, z = jp.relax(penalty, delta), (1 + delta) * x
        p = np.asarray(relaxed.prox(x))
        u = neighbours(z - delta * p)
        q = np.asarray(penalty.prox(u))
        potential = dot(q, u - q / 2, shape) - row.value(magnitudes(q), *row.numbers)
        costs = delta * potential + dot(u - z, u - z, shape) / 2
        assert np.all(costs[0] <= costs.min(0) + 1e-11)
        close((1 + delta) * relaxed.value(p), dot(p, u[0] - p / 2, shape) - potential[0])


@names
def test_relaxed_prox_is_optimal_at_every_step(name):
    x = points((3,))
    for penalty in jp.relax(build(name), 0.5), jp.envelope(build(name)):
        prox = jax.jit(penalty.prox)
        for step in 0.3, 1.0, 1.4, 1.5, 4.0:
            p = np.asarray(prox(x, step))
            rivals = np.concatenate(
                [neighbours(p), [np.asarray(build(name).prox(x, step)), 0 * x, x]]
            )
            costs = step * np.asarray(penalty.value(rivals)) + ((rivals - x) ** 2).sum(-1) / 2
            assert np.all(costs[0] <= costs.min(0) + 1e-11)


@pytest.mark.usefixtures("unoptimised")
@forms
@pytest.mark.broad(keep_every=3)
def test_derivatives_match_finite_differences(name, form):
    wrap, shape, _ = LIFTS.get(form, LIFTS["vector"])

    def both(x, numbers, delta, step):
        penalty = wrap(ROWS[name].build(*numbers))
        penalty = penalty if form == "plain" else jp.relax(penalty, delta)
        if form in ("grouped", "spectral"):
            return penalty.prox(x, step)
        value = penalty.value(x)
        return jnp.append(penalty.prox(x, step), jnp.where(jnp.isinf(value), 0, value))

    check_derivatives(both, (points(shape), ROWS[name].numbers, 0.8, 0.9), h=1e-7, tol=2e-6)


@pytest.mark.usefixtures("unoptimised")
@forms
def test_vmap_over_parameters_in_float32_without_retracing(name, form):
    wrap, shape, _ = LIFTS.get(form, LIFTS["vector"])

    def make(factor):
        penalty = wrap(ROWS[name].build(*(factor * n for n in ROWS[name].numbers)))
        return penalty if form == "plain" else jp.relax(penalty, factor)

    def stacked(*factors):
        return jax.tree.map(lambda *leaves: np.stack(leaves), *map(make, factors))

    chex.clear_trace_counter()
    sweep = jax.jit(jax.vmap(chex.assert_max_traces(lambda p, x: p.prox(x), n=1), (0, None)))
    x = points(shape).astype(np.float32)
    for factors in (0.9, 1.1), (1.2, 0.7):
        out = sweep(stacked(*factors), x)
        assert out.dtype == np.float32
        close(out, [make(f).prox(x.astype(float)) for f in factors], 3e-5)


@pytest.mark.parametrize("name", BUILT_IN)
def test_weak_convexity_is_the_least_that_works(name):
    eta, row = float(build(name).weak_convexity), ROWS[name]
    a = np.abs(points((3,)))
    a = np.concatenate(
        [a * s * np.array(mask) for s in (1e-3, 0.3, 1) for mask in ([1, 1, 1], [1, 0, 0])]
    )
    a = np.concatenate([a, [[1.001, 1, 0], [1.0001, 1, 0], [1, 1e-3, 0], [0.8001, 0, 0]]])
    a, b = np.concatenate([a, a, a]), np.concatenate([a * 0.9995, a[:, [1, 0, 2]], a[:, [0, 2, 1]]])
    keep = np.any(a != b, -1) & np.isfinite(row.value(a, *row.numbers))
    a, b = np.concatenate([a[keep], [[1e-4, 0, 0]]]), np.concatenate([b[keep], [[0, 0, 0]]])
    fa, fb, fm = (row.value(v, *row.numbers) for v in (a, b, (a + b) / 2))
    bulge, square = fm - (fa + fb) / 2, ((a - b) ** 2).sum(-1) / 8
    needed = ((bulge - 1e-14) / square).max()
    assert needed > 100 if eta == np.inf else 0.95 * eta - 1e-9 <= max(needed, 0) <= eta + 1e-9
    close(jp.relax(build(name), 1.0).weak_convexity, min(eta, 1) / 2)


@pytest.mark.usefixtures("unoptimised")
@pytest.mark.parametrize("name", COMBINATIONS)
@pytest.mark.broad(keep_every=3)
def test_a_combination_keeps_the_contract(name):
    """Its prox beats its rivals, and its relaxation and envelope follow from that prox."""
    (make, shape, value), s, step, delta = COMBINATIONS[name], 0.8, 1.3, 0.4
    x, penalty = points(shape), make(0.8)
    relaxed = jp.relax(penalty, delta)

    def batched(method, a):
        out = jax.jit(jax.vmap(method))(a.reshape(-1, *shape))
        return np.asarray(out).reshape(*a.shape[: a.ndim - len(shape)], *out.shape[1:])

    def both(x):
        p = penalty.prox(x, step)
        return jnp.append(p, jnp.stack([penalty.value(p).sum(), penalty.potential(x, step).sum()]))

    out = batched(both, x)
    p = out[:, :-2].reshape(x.shape)
    close(out[:, -2:].T, [value(p, s), dot(p, x - p / 2, shape) - step * value(p, s)])
    masks = np.reshape(list(itertools.product([0, 1], repeat=x[0].size)), (-1, 1, *shape))
    rivals = np.concatenate(
        [np.where(p == 0, 0, neighbours(p)), neighbours(p), masks * x, masks * p]
    )
    costs = step * value(rivals, s) + dot(rivals - x, rivals - x, shape) / 2
    assert np.all(costs[0] <= costs.min(0) + 1e-11)

    out = batched(lambda x: jnp.append(p := relaxed.prox(x), relaxed.value(p).sum()), x)
    p, z = out[:, :-1].reshape(x.shape), (1 + delta) * x
    u = neighbours(z - delta * p)
    q = batched(penalty.prox, u)
    potential = dot(q, u - q / 2, shape) - value(q, s)
    costs = delta * potential + dot(u - z, u - z, shape) / 2
    assert np.all(costs[0] <= costs.min(0) + 1e-11)
    close((1 + delta) * out[:, -1], dot(p, u[0] - p / 2, shape) - potential[0])

    def sweep(x, s, delta):
        return jax.vmap(jp.relax(make(s), delta).prox)(x)

    check_derivatives(sweep, (x, s, delta), h=1e-7, tol=2e-6)


def test_every_exported_penalty_has_a_row():
    exported = {c for c in vars(jp).values() if isinstance(c, type) and issubclass(c, jp.Penalty)}
    covered = {type(build(name)) for name in ROWS} | {jp.Spectral}
    covered |= {type(layer) for c in COMBINATIONS.values() for layer in c.build(1.0)._layers}
    assert exported - covered == {jp.Penalty, jp.Separable}
