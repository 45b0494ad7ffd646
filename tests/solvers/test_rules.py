import numpy as np
import pytest

import jaxprox as jp
from tests.reference import close, gaussian

pytestmark = pytest.mark.usefixtures("x64")


def test_the_formulas_of_the_paper():
    rho, kappa = 2.0, 7.0
    delta = 1.01 * 5 / 4
    beta = delta / (1 + delta)
    close(jp.rules.delta(rho, kappa), delta)
    close(jp.rules.step(rho, kappa, delta), ((1 - beta) / rho + (1 + beta) / kappa) / 2)
    close(jp.rules.firm_step(rho, kappa), (2 - 1e-6) / 9)
    close(jp.rules.firm_upper(0.3, rho, kappa), 0.3 / ((2 - 1e-6) / 9 * rho))
    close(jp.rules.step_range(0.819025e-2, 0.819025, 50.0), [2.394, 2.418], 0, atol=1e-3)


def test_the_rules_reach_one_limit_from_every_start():
    A, y, _ = gaussian(0, 8, 2, k=1)
    loss = jp.LeastSquares(A, y)
    delta = jp.rules.delta(loss.strong_convexity, loss.smoothness)
    step = jp.rules.step(loss.strong_convexity, loss.smoothness, delta)

    def limits(shrink):
        return [jp.forward_backward(loss, shrink, x0, step).x for x0 in (50 * np.eye(2))]

    close(*limits(lambda x: jp.erowl(x, [0, 9], delta)))


def test_shifts_and_width_mean_what_remark_4_says():
    shifts, width = jp.rules.erowl_to_shifts([1.0, 5.0], 3.0)
    apart = np.array([9 + float(width), 9])
    close(jp.erowl(apart, [1, 5], 3.0), apart - shifts)
    assert not np.allclose(jp.erowl(apart - [0.01, 0], [1, 5], 3.0), apart - [0.01, 0] - shifts)
    weights, delta = jp.rules.erowl_from_shifts(shifts, width)
    close([*weights, delta], [1, 5, 3])
