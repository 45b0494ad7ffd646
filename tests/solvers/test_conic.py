"""Random convex problems on badly scaled tables, against a conic solver."""

import itertools

import cvxpy as cp
import jax
import numpy as np
import pytest
import scipy.sparse
from sklearn.datasets import load_breast_cancer

import jaxprox as jp

CANCER = load_breast_cancer().data
LOSSES = "squares", "huber", "logistic", "poisson", "multinomial"
PENALTIES = "lasso", "weighted", "nonnegative", "box", "groups"


def table(rng, m, n):
    """Raw rows of a real table, or a random walk with zeros, in units up to 1e4 apart."""
    if n <= CANCER.shape[1] and rng.integers(2):
        return CANCER[rng.permutation(len(CANCER))[:m]][:, rng.permutation(CANCER.shape[1])[:n]]
    walk = rng.normal(size=(m, n)) + rng.choice([0, 0.3]) * rng.normal(size=(m, n)).cumsum(1)
    return walk * (rng.random((m, n)) < 0.7) * 10 ** (rng.choice([0, 2]) * rng.uniform(-1, 1, n))


def target(rng, kind, A):
    signals = ((A - A.mean(0)) / A.std(0))[:, :3]
    z, m = signals @ rng.normal(size=3), len(A)
    if kind == "multinomial":
        return np.r_[0, 1, 2, (signals + rng.gumbel(size=(m, 3))).argmax(1)[3:]]
    if kind == "logistic":
        return np.r_[0, 1, (z > rng.logistic(size=m))[2:]]
    if kind == "poisson":
        return rng.poisson(np.exp(1 + z / z.std()))
    return 3 + z + rng.standard_t(2, m)


def misfit(kind, z, y):
    if kind == "multinomial":
        return cp.log_sum_exp(z, axis=1) - cp.sum(cp.multiply(np.eye(3)[y.astype(int)], z), axis=1)
    return {
        "squares": lambda: cp.square(z - y) / 2,
        "huber": lambda: cp.huber(z - y, 0.75) / 2,
        "logistic": lambda: cp.logistic(cp.multiply(1 - 2 * y, z)),
        "poisson": lambda: cp.exp(z) - cp.multiply(y, z),
    }[kind]()


def penalties(rng, kind, x, spreads, dtype):
    """Ours, its value for the conic solver, and its constraints."""
    strength = dtype(10 ** rng.uniform(-1, 1) * np.median(spreads))
    each = dtype(10 ** rng.uniform(-1, 1, x.shape) * spreads)
    if kind == "weighted":
        return jp.L1(each), cp.sum(cp.multiply(each, cp.abs(x))), []
    if kind == "box":
        low, high = (
            dtype(-0.1 / spreads * np.ones(x.shape)),
            dtype(0.3 / spreads * np.ones(x.shape)),
        )
        return jp.Box(low, high), 0, [x >= low, x <= high]
    if kind == "groups" and x.ndim == 2:
        return jp.Grouped(jp.L1(strength)), strength * cp.sum(cp.norm(x, 2, axis=1)), []
    if kind == "groups":
        labels = np.arange(x.size) % (x.size // 3)
        norms = sum(cp.norm(x[labels == label]) for label in set(labels))
        return jp.Grouped(jp.L1(strength), groups=labels), strength * norms, []
    penalty, value = jp.L1(strength), strength * cp.sum(cp.abs(x))
    return (penalty, value, []) if kind == "lasso" else (jp.NonNegative(penalty), value, [x >= 0])


def check(rng, kind, penalty_kind, dtype, layout, solve):
    """`layout` is all that a traced program depends on."""
    (m, n), intercept, weighted, ridged, sparse = layout
    A = np.float64(dtype(table(rng, m, n)))
    y, spreads = np.float64(dtype(target(rng, kind, A))), A.std(0)
    weights = np.r_[1, 1, 1, rng.integers(0, 4, m - 3)] if weighted else np.ones(m)
    ridge = float(dtype(ridged * 10 ** rng.uniform(-2, 1) * np.median(spreads) ** 2))
    classes = (3,) if kind == "multinomial" else ()
    units, spreads = cp.Variable((n, *classes)), spreads.reshape(n, *[1] * len(classes))
    level, centred = cp.Variable((1, *classes)), A - intercept * A.mean(0)
    x = cp.multiply(units, 1 / spreads * np.ones(units.shape))
    penalty, value, constraints = penalties(rng, penalty_kind, x, spreads, dtype)
    z = centred @ x + intercept * np.ones((m, 1)) @ level
    objective = weights @ misfit(kind, z, y) + ridge * cp.sum_squares(x) / 2 + value
    problem = cp.Problem(cp.Minimize(objective), constraints)
    # Shorter steps keep it from failing on exponential cones, where a slack would cost it digits.
    settings = {"max_step_fraction": 0.8, "max_iter": 1000, "tol_feas": 1e-10}
    problem.solve("CLARABEL", canon_backend="SCIPY", **settings)
    if constraints:  # It breaks them a little, and gains by that.
        with jax.enable_x64(True):
            units.value = np.asarray(penalty.prox(x.value, 1e-300)) * spreads
    lowest = objective.value

    options = {"intercept": intercept} | ({"weights": dtype(weights)} if weighted else {})
    options |= {"ridge": ridge} if ridged else {}
    build = {
        "squares": jp.LeastSquares,
        "huber": lambda A, y, **options: jp.Huber(A, y, 0.75, **options),
        "logistic": jp.Logistic,
        "poisson": jp.Poisson,
        "multinomial": jp.Multinomial,
    }[kind]
    data = scipy.sparse.csr_array(dtype(A)) if sparse else dtype(A)
    fit = jax.device_get(solve(build(data, dtype(y), **options), penalty))
    assert (fit.status, fit.guarantee) == (jp.Status.CONVERGED, jp.Guarantee.GLOBAL)
    assert np.all(penalty.value(fit.x) < np.inf)
    units.value = fit.x * spreads
    level.value = (fit.intercept + A.mean(0) @ fit.x if intercept else np.zeros(classes))[None]
    excess = (objective.value - lowest) / (abs(lowest) + m)
    assert excess <= (1e-6 if dtype is np.float32 else 1e-10)
    assert excess >= -1e-4  # Or the reference would be too loose to show anything.


def layout(rng):
    shape = [(60, 12), (45, 30), (30, 150)][rng.integers(3)]
    intercept, weighted, ridged, sparse = map(bool, rng.integers(2, size=4))
    return shape, intercept, weighted, ridged, sparse


CASES = [
    pytest.param(seed, kinds, id="-".join(kinds), marks=[pytest.mark.long] * (seed % 5 in (1, 4)))
    for seed, kinds in enumerate(itertools.product(LOSSES, PENALTIES))
]
pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate")


@pytest.mark.usefixtures("unoptimised")
@pytest.mark.parametrize(("seed", "kinds"), CASES)
@pytest.mark.broad(keep_every=3)
def test_eager_calls(seed, kinds):
    rng = np.random.default_rng(seed)
    for dtype in [np.float32, np.float64] * 2:
        with jax.enable_x64(dtype is np.float64):
            check(rng, *kinds, dtype, layout(rng), jp.minimize)


@pytest.mark.long
@pytest.mark.usefixtures("unoptimised")
@pytest.mark.parametrize("seed", range(len(LOSSES)), ids=LOSSES)
def test_jitted_calls(seed):
    """Each loss and each penalty comes once, and its program serves several problems."""
    rng, dtype = np.random.default_rng([seed, 1]), [np.float32, np.float64][seed % 2]
    kinds, solve = (LOSSES[seed], PENALTIES[(seed + 3) % 5]), jax.jit(jp.minimize)
    shared = *layout(rng)[:-1], False  # Sparse ones would differ in their entries' number.
    with jax.enable_x64(dtype is np.float64):
        for _ in range(6):
            check(rng, *kinds, dtype, shared, solve)
