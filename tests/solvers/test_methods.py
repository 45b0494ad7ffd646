"""`solve` and `unroll`, with the built-in methods and with those that a user might write."""

import pickle
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from sklearn.datasets import load_breast_cancer, load_diabetes

import jaxprox as jp
from jaxprox.methods import DouglasRachford, ForwardBackward
from tests import exact
from tests.reference import check_derivatives, close, gaussian
from tests.test_functions import compilations

A, Y, _ = gaussian(0, 30, 8)
STEP = 1 / np.linalg.norm(A, 2) ** 2
BEST = exact.lasso(A, Y, 3.0)


class Ista(jp.Method):
    strength: float

    def init(self, loss, x0):
        return x0, 1 / loss.smoothness

    def update(self, loss, state):
        x, step = state
        return jp.soft(x - step * loss.grad(x), step * self.strength), step

    def estimate(self, state):
        return state[0]


class Fista(jp.Method):
    """As in the textbook: t starts as an integer, and never settles."""

    strength: float

    def init(self, loss, x0):
        return {"x": x0, "y": x0, "t": 1}

    def update(self, loss, s):
        x = jp.soft(s["y"] - STEP * loss.grad(s["y"]), STEP * self.strength)
        old = s["t"].astype(x.dtype)
        t = (1 + jnp.sqrt(1 + 4 * old**2)) / 2
        return {"x": x, "y": x + (old - 1) / t * (x - s["x"]), "t": t}

    def estimate(self, s):
        return s["x"]


class Sweeps(jp.Method):
    """Coordinate descent. y enters only through the residual that it carries."""

    strength: float

    def init(self, loss, x0):
        return x0, loss.y - loss.A @ x0

    def update(self, loss, state):
        def one(j, state):
            (x, r), a = state, loss.A[:, j]
            new = jp.soft(x[j] + a @ r / (a @ a), self.strength / (a @ a))
            return x.at[j].set(new), r - (new - x[j]) * a

        return jax.lax.fori_loop(0, loss.A.shape[1], one, state)

    def estimate(self, state):
        return state[0]


class Restarted(Ista):
    """Its momentum hides how flat a direction is."""

    def init(self, loss, x0):
        return *super().init(loss, x0), x0, 0

    def update(self, loss, state):
        last, step, y, count = state
        x, _ = super().update(loss, (y, step))
        count = jnp.where((y - x) @ (x - last) > 0, 0, count + 1)
        return x, step, x + count.astype(x.dtype) / (count + 3).astype(x.dtype) * (x - last), count


METHODS = {
    "ISTA": Ista,
    "FISTA": Fista,
    "restarted": Restarted,
    "sweeps": Sweeps,
    "forward-backward": lambda s: ForwardBackward(lambda v: jp.soft(v, STEP * s), STEP),
    "accelerated": lambda s: ForwardBackward(lambda v: jp.soft(v, STEP * s), STEP, accelerate=True),
    "Douglas-Rachford": lambda s: DouglasRachford(lambda v: jp.soft(v, s / 20), 1 / 20),
}
each_method = pytest.mark.parametrize("name", METHODS)


@each_method
def test_a_batch_has_the_lasso_its_statuses_and_its_record(name):
    def fit(y, strength):
        loss = jp.LeastSquares(np.float32(A), y)
        return jp.solve(METHODS[name](strength), loss, max_steps=400, record=True)

    ys, strengths = np.float32([Y, Y * 1e-12, Y, Y, Y]), np.float32([3, 3e-12, 1e4, 3, -1])
    ys[3, 2] = np.nan
    found = jax.vmap(fit)(ys, strengths)
    assert found.status.tolist() == [0, 0, 0, *[jp.Status.NONFINITE_INPUT] * 2]
    for x, expected in zip(found.x, [BEST, BEST * 1e-12, 0 * BEST], strict=False):
        assert np.linalg.norm(x - expected) <= 2e-5 * np.linalg.norm(expected)
    assert np.isnan(found.x[3:]).all()
    assert (found.steps < 400).all()
    assert not found.iterates[0, 0].any()
    close(found.iterates[0, found.steps[0] :], np.tile(found.x[0], (401 - found.steps[0], 1)), 0)


@each_method
@pytest.mark.usefixtures("x64")
@pytest.mark.broad(keep_every=3)
def test_the_derivative_is_that_of_the_lasso(name):
    def total(y, strength, **options):
        return jp.solve(METHODS[name](strength), jp.LeastSquares(A, y), **options).x.sum()

    move = np.linalg.solve(A[:, BEST != 0].T @ A[:, BEST != 0], np.ones(np.count_nonzero(BEST)))
    expected = A[:, BEST != 0] @ move, -np.sign(BEST[BEST != 0]) @ move
    for found in jax.grad(total, (0, 1))(Y, 3.0), jax.jacfwd(total, (0, 1))(Y, 3.0):
        close(np.r_[found[0], found[1]], np.r_[expected], 1e-7)
    assert np.isnan(jax.grad(total, 1)(Y, 3.0, max_steps=3))


@pytest.mark.parametrize("name", ["FISTA", "Douglas-Rachford"])
@pytest.mark.usefixtures("x64")
def test_a_fixed_count_has_the_derivative_of_its_steps(name):
    def run(A, y, strength):
        return jp.solve(METHODS[name](strength), jp.LeastSquares(A, y), max_steps=4, tol=0)

    assert run(A, Y, 3.0).status == jp.Status.STEP_LIMIT
    check_derivatives(lambda *a: run(*a).x, (A[:6], Y[:6], 0.3), h=1e-7, tol=1e-4)


def test_the_steps_are_those_of_a_numpy_loop():
    z, halves = np.zeros(8), []
    for _ in range(6):
        u = np.linalg.solve(np.eye(8) + (A.T @ A + np.eye(8)) / 20, z + A.T @ Y / 20)
        halves.append(2 * u - z)
        z += np.sign(halves[-1]) * np.maximum(abs(halves[-1]) - 0.15, 0) - u
    loss = jp.LeastSquares(A, Y, ridge=1.0)
    found = jp.solve(METHODS["Douglas-Rachford"](3.0), loss, max_steps=6, tol=0, record=True)
    close(found.half_steps, halves, 1e-5)
    assert found.method == "DouglasRachford"


WIDE, NOISY, _ = gaussian(1, 12, 20, dtype=np.complex64)


@pytest.mark.usefixtures("unoptimised")
@pytest.mark.parametrize(
    "loss",
    [
        lambda: jp.LeastSquares(WIDE, NOISY, intercept=True),
        lambda: jp.LeastSquares(scipy.sparse.csr_array(A), np.c_[Y, Y**2], weights=np.arange(30)),
        lambda: jp.Logistic(A, Y > 0, intercept=True),
        lambda: jp.Multinomial(A, np.arange(30) % 3, ridge=0.5),
        lambda: jp.Smooth(lambda x: jnp.sin(x + 1).sum() + x @ x, smoothness=3.0),
    ],
    ids=["complex", "sparse", "logistic", "classes", "smooth"],
)
@pytest.mark.broad(keep_every=3)
def test_douglas_rachford_takes_any_loss_of_bounded_curvature(loss):
    loss = loss()
    x0 = np.zeros(3) if isinstance(loss, jp.Smooth) else None
    expected = jp.minimize(loss, jp.L1(0.4), x0)
    found = jp.solve(DouglasRachford(lambda v: jp.soft(v, 0.1), 0.25), loss, x0)
    assert (found.converged, np.any(found.x)) == (True, True)
    assert np.linalg.norm(found.x - expected.x) <= 1e-4 * np.linalg.norm(expected.x)
    if expected.intercept is not None:
        close(found.intercept, expected.intercept, 1e-4)


COMPILED = {
    name: jax.jit(lambda A, y, s, name=name: jp.solve(METHODS[name](s), jp.LeastSquares(A, y)))
    for name in ("ISTA", "restarted", "sweeps", "Douglas-Rachford")
}


@given(st.integers(0, 10**6), st.sampled_from(list(COMPILED)))
def test_no_false_convergence_on_columns_of_any_scales(seed, name):
    rng = np.random.default_rng(seed)
    table = [load_breast_cancer, load_diabetes][seed % 2]().data
    B = table[rng.choice(len(table), 30, False)][:, rng.choice(10, 8, False)]
    B = np.float32(B * 10 ** (rng.uniform(-3, 3, 8) * rng.random()))
    y = np.float32(B @ (rng.normal(size=8) / B.std(0) ** rng.random()) + rng.normal(size=30))
    strength = float(10 ** rng.uniform(-7, -0.5) * abs(y @ B).max())
    found, best = COMPILED[name](B, y, strength), exact.lasso(B, y, strength)
    error = np.linalg.norm(found.x - best) / np.linalg.norm(best)
    assert found.status in (jp.Status.STALLED, jp.Status.STEP_LIMIT) or error < 2e-4


def test_a_flat_direction_behind_stiff_ones_is_not_taken_for_rest():
    loss = jp.LeastSquares(np.diag([1.0, 1e-5]), [1.0, 1e-5])  # The limit is (1, 1).
    for options in {}, {"tol": 0, "max_steps": 50}:
        assert not jp.solve(Ista(0.0), loss, [0.0, 0.5], **options).converged
    assert jp.solve(Ista(0.5), jp.LeastSquares(np.eye(2), [1.0, 2.0]), tol=0, max_steps=3).converged


class Annealed(jp.Method):
    """Its threshold holds x at zero for a long while, and then at its largest entry alone."""

    counts: bool

    def init(self, loss, x0):
        return x0, 0 if self.counts else 1e6

    def update(self, loss, state):
        x, clock = state
        threshold = jnp.maximum(1e6 * 0.9 ** clock.astype(x.dtype) if self.counts else clock, 1e-4)
        later = clock + 1 if self.counts else 0.9 * threshold
        return jp.hard(x - loss.grad(x), threshold), later

    def estimate(self, state):
        return state[0]


@pytest.mark.parametrize("counts", [False, True])
def test_a_schedule_that_holds_x_still_is_not_taken_for_convergence(counts):
    found = jp.solve(Annealed(counts), jp.LeastSquares(np.eye(3), [1e3, 1.0, 1e-5]))
    assert found.converged
    close(found.x, [1e3, 1, 0], 1e-6, atol=0)


def test_a_cycle_and_a_blow_up_are_told():
    class Descent(jp.Method):
        step: float

        def update(self, loss, x):
            return x - self.step * loss.grad(x)

    loss = jp.LeastSquares(np.eye(2), [1.0, 2.0])
    found = jax.vmap(lambda step: jp.solve(Descent(step), loss, max_steps=500))(np.r_[1.5, 2, 2.1])
    assert [jp.Status(s).name for s in found.status] == ["CONVERGED", "STEP_LIMIT", "DIVERGED"]


def test_a_state_may_hold_a_key_and_x_may_be_a_pytree():
    class Shuffled(jp.Method):
        def init(self, loss, x0):
            return x0, jax.random.key(0)

        def update(self, loss, state):
            key, draw = jax.random.split(state[1])
            step = jax.random.uniform(draw, minval=0.2, maxval=0.4)
            return jax.tree.map(lambda x, g: x - step * g, state[0], loss.grad(state[0])), key

        def estimate(self, state):
            return state[0]

    loss = jp.Smooth(lambda x: ((x["a"] - 2) ** 2).sum() + (x["b"] + 1) ** 2)
    found = jp.solve(Shuffled(), loss, {"a": np.zeros(2), "b": 0.0}, max_steps=99, record=True)
    assert found.converged
    close([*found.x["a"], found.x["b"]], [2, 2, -1], 1e-5)


def test_a_method_is_read_afresh_and_new_numbers_compile_nothing():
    notebook, loss = types.SimpleNamespace(), jp.LeastSquares(A, Y)

    class Own(ForwardBackward):  # A subclass must not keep the built-in's short cuts.
        def update(self, loss, state):
            state = super().update(loss, state)
            return state._replace(x=jp.soft(state.x, STEP * notebook.strength))

    notebook.strength = 1.0
    jp.solve(Own(lambda v: v, STEP), loss)
    notebook.strength = 3.0
    with compilations() as seen:
        found = jp.solve(Own(lambda v: v, STEP), loss)
    assert (seen, found.method) == ([], "Own")
    close(found.x, BEST, 1e-4)


def test_a_method_inside_monte_carlo():
    def trial(key, solve):
        A, y, x = jp.sparse_problem(key, 30, 8, 2, 20)
        return jp.system_mismatch(solve(jp.LeastSquares(A, y)).x, x)

    ours, theirs = (
        jp.monte_carlo(jax.random.key(0), lambda key, f=solve: trial(key, f), 40, keep=True).values
        for solve in (lambda f: jp.solve(Ista(1.0), f), lambda f: jp.minimize(f, jp.L1(1.0)))
    )
    close(ours, theirs, 1e-2, atol=0)


def layer(p):
    return ForwardBackward(lambda v: jp.soft(v, p["threshold"]), p["step"])


@pytest.mark.usefixtures("x64")
def test_unroll_takes_each_step_with_its_own_parameters():
    rng, loss = np.random.default_rng(0), jp.LeastSquares(A, Y)
    steps, thresholds, xs = STEP * rng.uniform(0.5, 1.5, 5), rng.uniform(0, 0.1, (5, 8)), [0 * BEST]
    for step, threshold in zip(steps, thresholds, strict=True):
        half = xs[-1] - step * A.T @ (A @ xs[-1] - Y)
        xs.append(np.sign(half) * np.maximum(abs(half) - threshold, 0))
    found = jp.unroll(layer, {"step": list(steps), "threshold": thresholds}, loss, record=True)
    close(found.iterates, xs)
    close(found.half_steps[-1], half)
    assert (found.steps, found.message) == (5, "reached the step limit")

    def run(step, threshold):
        return jp.unroll(layer, {"step": step, "threshold": threshold}, loss).x

    check_derivatives(run, (steps, thresholds), h=1e-7, tol=1e-4)
    close(jax.vmap(run, (None, 0))(steps, np.stack([0 * thresholds, thresholds]))[1], xs[-1])


def test_unroll_keeps_a_state_and_reports_how_it_ended():
    loss, strengths = jp.LeastSquares(A, Y), np.r_[np.geomspace(30, 3, 10), [3] * 70]
    found = jp.unroll(Sweeps, strengths, loss)
    assert found.converged
    close(found.x, BEST, 1e-5)
    assert jp.unroll(Sweeps, strengths * np.nan, loss).status == jp.Status.NONFINITE_INPUT


class Growing(jp.Method):
    def update(self, loss, x):
        return jnp.concatenate([x, x])


class Paired(jp.Method):
    first: object = 0.0

    def init(self, loss, x0):
        return x0, self.first

    def update(self, loss, state):
        return state


LOSS = jp.LeastSquares(A, Y)
MISTAKES = {
    "method must be an instance of jp.Method.*name goes to": lambda: jp.solve("newton", LOSS),
    "method must be an instance": lambda: jp.solve(Ista, LOSS),
    "Growing.update must return a state like.*vmap": lambda: jp.solve(Growing(), LOSS),
    "Paired.estimate must return x like x0.*define it": lambda: jp.solve(Paired(), LOSS),
    "state of Paired must hold only arrays": lambda: jp.solve(Paired("a"), LOSS),
    "step must be finite and above zero": lambda: DouglasRachford(abs, -1.0),
    "accelerate must be True or False": lambda: ForwardBackward(abs, 1.0, accelerate="yes"),
    "curvature is bounded.*use ForwardBackward": lambda: jp.solve(
        DouglasRachford(abs, 1.0), jp.Poisson(A, abs(Y))
    ),
    "method_at must return an instance": lambda: jp.unroll(abs, [1.0], LOSS),
    "parameters must be arrays with one entry for each step": lambda: jp.unroll(
        layer, {"step": np.ones(3), "threshold": 0.1}, LOSS
    ),
    "record=True with max_steps=.*lower max_steps": lambda: jp.solve(
        Ista(1.0), LOSS, max_steps=10**9, record=True
    ),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_a_mistake_is_named(message):
    with pytest.raises((TypeError, ValueError), match=message):
        MISTAKES[message]()


def test_methods_pickle_under_their_public_names():
    data = pickle.dumps(DouglasRachford(abs, 2.0), protocol=2)
    assert (b"jaxprox.methods" in data, b"solvers" in data) == (True, False)
    assert pickle.loads(data).step == 2.0
