import numpy as np
import pytest

import jaxrisk as jrk

MEAN = np.array([0.03, 0.05, 0.08, 0.06])
ROOT = np.array([[10, 0, 0, 0], [5, 15, 0, 0], [8, -4, 20, 0], [2, 9, 6, 12]]) / 100
COVARIANCE = ROOT @ ROOT.T
SHIFT = 1.5
WANG = jrk.Wang(SHIFT)  # on a normal law, risk = SHIFT * std - mean
PRECISION = np.linalg.inv(COVARIANCE)
A, B, C = PRECISION.sum(), PRECISION.sum(axis=0) @ MEAN, MEAN @ PRECISION @ MEAN
SHORTING = jrk.Constraints(lower=None)


def test_normal_returns_give_markowitz_portfolios():
    law = jrk.MultivariateNormal(MEAN, COVARIANCE)
    level = (B - np.sqrt(B**2 - A * (C - SHIFT**2))) / A
    direction = PRECISION @ (MEAN - level)
    best = jrk.optimal_portfolio(law, WANG, constraints=SHORTING)
    np.testing.assert_allclose(best.weights, direction / direction.sum(), atol=1e-6)
    assert best.is_global and -1e-12 <= best.risk + level <= best.gap + 1e-12 < 1e-7

    objective = jrk.MostReturn(best.risk + 0.05)
    capped = jrk.optimal_portfolio(law, WANG, objective=objective, constraints=SHORTING)
    variance = (A * capped.mean**2 - 2 * B * capped.mean + C) / (A * C - B**2)
    assert capped.mean > best.mean
    assert SHIFT * np.sqrt(variance) - capped.mean == pytest.approx(
        float(best.risk) + 0.05, abs=1e-8
    )


def test_a_riskless_asset_takes_everything_from_a_cautious_investor():
    risky = np.array([0, 1, 1, 1])
    law = jrk.MultivariateNormal(MEAN, COVARIANCE * np.outer(risky, risky))
    best = jrk.optimal_portfolio(law, WANG)
    np.testing.assert_allclose(best.weights, [1, 0, 0, 0], atol=1e-6)
    assert best.gap < 1e-7


def test_failures_are_named():
    law = jrk.MultivariateNormal(MEAN, COVARIANCE)
    with pytest.raises(jrk.ParameterError, match="unbounded"):
        jrk.optimal_portfolio(law, jrk.Wang(0.01), constraints=SHORTING)
    with pytest.raises(jrk.ParameterError, match="not to a joint law"):
        jrk.optimal_portfolio(law, WANG, probabilities=[0.5, 0.5])
