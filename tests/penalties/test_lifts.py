import jax
import numpy as np
import pytest

import jaxprox as jp
from tests.reference import check_derivatives, close

pytestmark = pytest.mark.usefixtures("x64")


def matrices(shape, spectra, kind):
    rng = np.random.default_rng(0)

    def frame(n):
        a = rng.normal(size=(n, n)) + (1j * rng.normal(size=(n, n)) if kind is complex else 0)
        return np.linalg.qr(a)[0][:, : min(shape)]

    return np.array([frame(shape[0]) * s @ frame(shape[1]).T for s in spectra])


SPECTRA = [[2, 2, 2], [3, 1.3, 1.3], [3, 0, 0], [2, 2, 0], [3, 2.5, 0.1]]


@pytest.mark.parametrize(("shape", "kind"), [((5, 3), float), ((3, 4), complex)])
@pytest.mark.parametrize(
    "inner", [jp.relax(jp.TopK(1), 1.0), jp.relax(jp.ROWL([0.2, 0.9, 1.7]), 1.0), jp.L1(0.0)]
)
def test_spectral_derivatives_at_repeated_and_zero_singular_values(shape, kind, inner):
    check_derivatives(jp.Spectral(inner).prox, (matrices(shape, SPECTRA, kind),))


@pytest.mark.parametrize(
    "inner", [jp.L1(0.5), jp.L1(0.0), jp.TopK(3), jp.relax(jp.TopK(3), 1.0), jp.ROWL([0.0, 0, 0])]
)
def test_grouped_derivatives_at_zero_groups(inner):
    x = np.array([[[0.0, 0], [3, 4], [0, 0]], np.zeros((3, 2))])
    check_derivatives(jp.Grouped(inner).prox, (x,))


def test_spectral_topk_truncates_and_is_feasible():
    x = np.random.default_rng(0).normal(size=(40, 30))
    u, s, vh = np.linalg.svd(x)
    rank = jp.Spectral(jp.TopK(4))
    close(rank.prox(x), u[:, :4] * s[:4] @ vh[:4])
    assert [rank.value(v) for v in (rank.prox(x), rank.prox(np.float32(x)), x)] == [0, 0, np.inf]
    close(jp.Spectral(jp.L1(2.0)).value(x), 2 * s.sum())


@pytest.mark.parametrize("lift", [jp.Grouped, jp.Spectral])
def test_value_has_the_right_gradient_and_a_finite_one_at_zero(lift):
    penalty = lift(jp.MCP(1.0, 3.0))
    check_derivatives(penalty.value, (np.random.default_rng(0).normal(size=(4, 3)),))
    assert np.isfinite(jax.grad(penalty.value)(np.zeros((4, 3)))).all()
