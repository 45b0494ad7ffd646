"""Agreement with pyproximal and skglm, at steps inside the convex range."""

import numpy as np
import pyproximal
import pytest
from skglm import penalties

import jaxprox as jp
from tests.reference import close

pytestmark = pytest.mark.usefixtures("x64")
X = np.random.default_rng(0).normal(size=60) * 2
WEIGHTS = np.linspace(2, 0.1, 60)


@pytest.mark.long
@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        (jp.L1(0.7), penalties.L1(0.7)),
        (jp.MCP(0.7, 3.0), penalties.MCPenalty(0.7, 3.0)),
        (jp.SCAD(0.7, 3.7), penalties.SCAD(0.7, 3.7)),
        (jp.Lp(0.7, 0.5), penalties.L0_5(0.7)),
        (jp.LogSum(0.7, 1.5), penalties.LogSumPenalty(0.7, 1.5)),
    ],
)
def test_skglm(ours, theirs):
    close(ours.prox(X, 0.8), [theirs.prox_1d(v, 0.8, 0) for v in X])
    close(ours.value(X), theirs.value(X))


def test_skglm_slope():
    close(jp.SLOPE(WEIGHTS).prox(X, 0.8), penalties.SLOPE(WEIGHTS).prox_vec(X, 0.8))


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        (jp.L1(0.7), pyproximal.L1(sigma=0.7)),
        (jp.SCAD(0.7, 3.7), pyproximal.SCAD(0.7, 3.7)),
        (jp.envelope(jp.L0(0.7)), pyproximal.QuadraticEnvelopeCard(0.7)),
        (jp.envelope(jp.TopK(9)), pyproximal.QuadraticEnvelopeCardIndicator(9)),
    ],
)
def test_pyproximal(ours, theirs):
    close(ours.prox(X, 0.8), theirs.prox(X, 0.8))
    close(ours.value(X), theirs(X))
