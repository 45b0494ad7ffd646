"""What the contract does not reach: pytrees, solvers, and the combinations that are refused."""

import pickle

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from sklearn.datasets import load_diabetes

import jaxprox as jp
from tests.reference import close

RNG = np.random.default_rng(0)


def test_one_budget_over_a_pytree_of_mixed_dtypes():
    tree = {"a": jnp.bfloat16([[3, -1], [0.5, 6]]), "b": [jnp.complex64([5j, 1]), jnp.float32(-4)]}
    out = (2 * jp.Flat(jp.TopK(3))).prox(tree)
    assert jax.tree.map(jax.typeof, out) == jax.tree.map(jax.typeof, tree)
    close(
        np.concatenate([np.complex64(a).ravel() for a in jax.tree.leaves(out)]),
        [0, 0, 0, 6, 5j, 0, -4],
    )
    layers = [np.float32([[3, 1], [4, 1]]), np.float32([[0.5, 2, 0.1]])]
    kept = jp.Grouped(jp.Flat(jp.TopK(2)), axis=0).prox(layers)
    close(np.append(*kept), [3, 0, 4, 0, 0, 2, 0])


def test_labels_of_any_kind_and_shape_are_static():
    x, labels = np.float32(RNG.normal(size=(2, 3, 4))), np.array([["b", "a", "b", "c"]] * 2)
    penalty = pickle.loads(pickle.dumps(jp.Grouped(jp.L1([0.5, 1, 9]), axis=(0, 2), groups=labels)))
    expected = np.zeros_like(x)
    for columns, strength in ([1], 0.5), ([0, 2], 1):
        norms = np.sqrt((x[..., columns] ** 2).sum((0, 2), keepdims=True))
        expected[..., columns] = x[..., columns] * np.maximum(1 - strength / norms, 0)
    close(jax.jit(lambda p: p.prox(x))(penalty), expected, 1e-6)
    assert len(jax.tree.leaves(penalty)) == 1


def test_a_factor_of_zero_leaves_the_constraints():
    x = np.float32([3, -1, 0.5])
    for zero in 0, np.float32(0), jnp.zeros(()):
        close(jp.relax(zero * jp.MCP(1.0, 2.0), 1.0).prox(x), x)
        close((zero * jp.NonNegative(jp.L0(1.0))).prox(x), [3, 0, 0.5])
        close([(zero * f).value(x) for f in (jp.L1(1.0), jp.TopK(1))], [0, np.inf], 0)


def test_weights_on_singular_values_are_not_convex():
    weighted, x = jp.Spectral(jp.L1([0.0, 5.0])), np.float32([[6, 1], [2, 7]])
    assert (weighted.weak_convexity, jp.Spectral(jp.L1([5.0, 5.0])).weak_convexity) == (np.inf, 0)
    assert jax.jit(lambda p: p.weak_convexity)(weighted) == np.inf
    close(weighted.prox(x), jp.Spectral(jp.ROWL([0.0, 5.0])).prox(x), 1e-6)
    assert np.isnan(jax.jit(lambda w: jp.Spectral(jp.L1(w)).prox(x))(np.float32([5, 0]))).all()


def test_nonnegative_checks_a_users_penalty():
    class Mean(jp.Penalty):
        def value(self, x):
            return jnp.where(jnp.ptp(x, -1) == 0, 0.0, jnp.inf)

        def prox(self, x, step=1.0):
            return jnp.zeros_like(x) + x.mean(-1, keepdims=True)

    penalty, x = jp.NonNegative(Mean()), np.float32([3, -1])
    close(penalty.prox(np.abs(x)), [2, 2])
    assert np.isnan(jax.jit(penalty.prox)(x)).all()
    with pytest.raises(ValueError, match=r"no exact prox.*transform="):
        penalty.prox(x)


@pytest.mark.long
@pytest.mark.usefixtures("unoptimised")
def test_minimize_takes_them_all_on_a_raw_table():
    A, y = load_diabetes(return_X_y=True, scaled=False)
    A, y = np.float32(A - A.mean(0)), np.float32(y - y.mean())
    penalty = {
        "a": jp.Box([0.1, -np.inf], [1.0, -5.0]),
        "b": jp.NonNegative(jp.Grouped(3e3 * jp.L1(1.0), groups=[1, 0, 1, 0])),
        "c": jp.Flat(jp.SLOPE([4e3, 2e3, 1e3, 0])),
    }
    x0 = {"a": np.zeros(2), "b": np.zeros(4), "c": [np.zeros((1, 3)), np.zeros(())]}

    def flat(x):
        return jnp.concatenate([a.ravel() for a in jax.tree.leaves(x)])

    fit = jp.minimize(jp.LeastSquares(lambda x: A @ flat(x), y), penalty, x0)
    x = cp.Variable(10)
    groups = cp.norm(x[[2, 4]]) + cp.norm(x[[3, 5]])
    cost = cp.sum_squares(A @ x - y) / 2e3 + 3 * groups + cp.dotsort(cp.abs(x[6:]), [4, 2, 1])
    cp.Problem(cp.Minimize(cost), [x[0] >= 0.1, x[0] <= 1, x[1] <= -5, x[2:6] >= 0]).solve(
        "CLARABEL"
    )
    assert (fit.status, fit.guarantee) == (jp.Status.CONVERGED, jp.Guarantee.GLOBAL)
    close(flat(fit.x), x.value, 1e-3)
