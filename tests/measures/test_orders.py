import numpy as np
from hypothesis import given
from hypothesis import strategies as st

import jaxrisk as jrk

samples = st.lists(st.integers(0, 4), min_size=4, max_size=4).map(np.float64)


@given(samples, samples)
def test_dominance_and_comonotonicity_against_their_definitions(x, y):
    twice, gaps = jrk.Discrete(np.tile(y, 2)), np.sort(x) - np.sort(y)
    assert jrk.dominates(x, twice) == np.all(gaps >= 0)
    assert jrk.dominates(x, twice, order=2) == np.all(np.cumsum(gaps) >= 0)
    assert jrk.is_comonotonic(x, y) == np.all((x - x[:, None]) * (y - y[:, None]) >= 0)


def test_normal_laws_dominate_only_at_equal_spread():
    assert jrk.dominates(jrk.Normal(0.1, 1.0), jrk.Normal(0.0, 1.0))
    assert jrk.dominates(jrk.Normal(0.0, 1.0), jrk.Normal(0.0, 1.0))
    assert not jrk.dominates(jrk.Normal(0.1, 1.0), jrk.Normal(0.0, 1.02))  # they cross at 5 sigma
