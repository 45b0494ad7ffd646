"""What users wrote for a release, and what they stored with it, still works."""

import ast
import contextlib
import inspect
import json
import pickle
import pkgutil
import re
import shutil
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxprox as jp
from tests.reference import close
from tests.released import make

HERE = Path(__file__).parent
FORMATS = {"6a78f6f": 1, "8367d17": 2, "b93b8f9": 2}
"""Each release, with the format of its checkpoints."""
LINES = {line for r in FORMATS for line in (HERE / r / "public_api.txt").read_text().splitlines()}


def load(release):
    return pickle.loads((HERE / release / "objects.pickle").read_bytes())


@pytest.fixture(scope="module", params=FORMATS)
def release(request):
    return request.param


@pytest.fixture(scope="module")
def stored(release):
    return load(release)


@pytest.mark.parametrize("line", sorted(LINES))
def test_a_released_signature_accepts_its_calls(line):
    name, bracket, parameters = line.partition("(")
    name, _, number = name.partition(" = ")
    thing = pkgutil.resolve_name("jaxprox" + name.removeprefix("jp"))
    if number:
        assert thing == int(number)
    if not bracket:
        return
    parameters = re.sub(r"<class '([\w.]+)'>", r"\1", parameters)
    old, now = ast.parse(f"def f({parameters}: ...").body[0].args, inspect.signature(thing)
    positional = [a.arg for a in old.args]
    every = {name: name for name in positional + [a.arg for a in old.kwonlyargs]}
    assert now.bind(**every).arguments == every
    assert list(now.bind(*positional).arguments) == positional
    required = positional[: len(positional) - len(old.defaults)]
    fewest = now.bind(*required)
    fewest.apply_defaults()
    defaults = (eval(ast.unparse(d), {"jaxprox": jp}) for d in old.defaults + old.kw_defaults)
    assert [fewest.arguments[name] for name in list(every)[len(required) :]] == list(defaults)


def test_pickled_names_are_todays(stored):
    assert stored["names"] == {name: getattr(jp, name) for name in stored["names"]}
    assert stored["status"] is jp.Status.STALLED


@pytest.mark.parametrize(
    "old", ["solvers.minimize.path", "solvers.splitting.transforms.differences"]
)
def test_a_pickled_function_that_has_moved_loads(old):
    module, _, name = old.rpartition(".")
    assert pickle.loads(f"cjaxprox.{module}\n{name}\n.".encode()) is getattr(jp, name)


def test_pickled_penalties_work(stored):
    x = np.float32([0.4, -2.0, 0.9])
    close(jax.jit(lambda p: p.prox(x))(stored["penalty"]), jp.firm(x, 0.5, 1.5), 1e-6)
    close(stored["relaxed"].prox(x), jp.erowl(x, [0, 0.5, 1], 2.0), 1e-6)
    close(stored["lifted"].prox(x[:, None])[:, 0], jp.firm(x, 0.5, 1.0), 1e-6)


@pytest.mark.parametrize("name", ["loss", "mapped loss", "function loss"])
def test_a_pickled_loss_gives_the_pickled_solution(stored, name):
    close(stored[name].value(np.zeros(3)), make.Y @ make.Y / 2, 1e-6)
    close(jp.minimize(stored[name], jp.L1(0.5)).x, stored["solution"].x, 1e-4)


def test_other_pickles_are_whole(stored):
    close(stored["smooth loss"].grad(np.zeros(3)), make.Y[:3])
    solution = jax.jit(lambda s: s)(stored["solution"])
    assert (solution.message, solution.guarantee) == ("converged", jp.Guarantee.GLOBAL)
    assert 0 < solution.error_bound < 1e-3
    assert repr(stored["solution"]).startswith("Solution(x=")
    fresh = jp.monte_carlo(jax.random.key(0), make.plain_trial, 50)
    close(stored["result"].mean["draw"], fresh.mean["draw"], 1e-6)
    close(stored["result"].stderr["draw"], fresh.stderr["draw"], 1e-6)
    assert (stored["problem"].A.shape, stored["state"].count) == ((4, 3), 0)
    assert stored["report"].passed
    assert stored["result"].values is None


def test_pickled_options_combinators_and_estimators_give_what_they_gave():
    stored = load("8367d17")
    for penalty, expected in stored["proxes"]:
        close(penalty.prox(make.A[3]), expected, 1e-6)
    for loss, expected in stored["fits"]:
        solution = jp.minimize(loss, stored["proxes"][0][0])
        close([*solution.x, solution.intercept], [*expected.x, expected.intercept], 1e-4)
    kind, fields = stored["estimator"]
    estimator = kind()
    vars(estimator).update(fields)
    close(estimator.predict(make.A), estimator.fit(make.A, make.Y).predict(make.A), 1e-4)
    close(stored["kept"].values["draw"].mean(0), stored["kept"].mean["draw"], 1e-6)


def test_pickled_models_paths_and_cross_validation_give_what_they_gave():
    stored = load("b93b8f9")
    for penalty, expected in stored["centred proxes"]:
        close(penalty.prox(make.A[3]), expected, 1e-6)
    for loss, expected in stored["models"]:
        close(jp.minimize(loss, jp.L1(0.1)).x, expected.x, 1e-4)
    path = jp.path(jp.LeastSquares(make.A, make.Y), jp.L1, n_values=3)
    close(path.values, stored["path"].values, 1e-5)
    close(path.x, stored["path"].x, 1e-4)
    kind, fields = stored["cross-validated"]
    estimator = kind()
    vars(estimator).update(fields)
    close(estimator.predict(make.A), make.A @ fields["coef_"] + fields["intercept_"], 1e-6)
    # On a fold of two rows every column is a copy of the others, so only the whole path is unique.
    close(estimator.fit(make.A, make.Y).coef_path_, fields["coef_path_"], 1e-4)


@pytest.mark.parametrize("name", make.TRIALS)
def test_an_interrupted_checkpoint_resumes(release, stored, name, tmp_path):
    path = shutil.copy(HERE / release / f"{name}.npz", tmp_path)
    with np.load(path) as archive:
        assert 0 < archive["tally.0.n_finite"].min() < make.N_TRIALS
        software = json.loads(str(archive["header"]))["software"]
    # Format 1 has only a hash, which is found again if neither JAX nor the library changed the
    # program. Format 2 is verified by running its trials again.
    verified = FORMATS[release] > 1 or (name == "plain" and f"jax {jax.__version__}," in software)
    with contextlib.nullcontext() if verified else pytest.warns(RuntimeWarning, match="format 1"):
        result = jp.monte_carlo(
            jax.random.key(1), make.TRIALS[name], make.N_TRIALS, checkpoint=path
        )
    expected = stored["finished"][name]
    for got, wanted in (result.mean, expected.mean), (result.stderr, expected.stderr):
        close(*jax.tree.leaves((got, wanted)), 1e-3, atol=0)


@pytest.mark.optimised
def test_a_checkpoint_whose_trials_call_recover_resumes(tmp_path):
    path = shutil.copy(HERE / "8367d17" / "recover.npz", tmp_path)
    result = jp.monte_carlo(jax.random.key(1), make.recover_trial, make.N_TRIALS, checkpoint=path)
    close([result.mean, result.stderr], [0.0058694, 0.00040354], 1e-3, atol=0)  # As it finished it.


def test_a_checkpoint_whose_trials_now_differ_is_kept_and_can_be_read(tmp_path):
    path = Path(shutil.copy(HERE / "8367d17" / "solver.npz", tmp_path))
    before = path.read_bytes()
    with pytest.raises(ValueError, match=r"jaxprox 0\.6\.0.*ends elsewhere.*96 trials") as refusal:
        jp.monte_carlo(jax.random.key(1), jax.random.uniform, make.N_TRIALS, checkpoint=path)
    assert path.read_bytes() == before
    assert f'np.load("{path}")["tally.0.mean"]' in str(refusal.value)
    with np.load(path) as archive:
        close(archive["tally.0.mean"], load("8367d17")["finished"]["solver"].mean, 0.3, atol=0)


def test_new_pickles_name_no_private_module(stored):
    for name in "penalty", "loss", "smooth loss", "solution", "result", "report", "status":
        data = pickle.dumps(stored[name], protocol=2)
        assert set(re.findall(rb"jaxprox[\w.]*", data)) <= {b"jaxprox", b"jaxprox.checks"}
        assert type(pickle.loads(data)) is type(stored[name])
