import jax.numpy as jnp
import pytest
from numpy.testing import assert_allclose

import jaxrisk as jrk


@pytest.mark.parametrize(
    "domain", [jrk.Domain(), jrk.Domain(1.0), jrk.Domain(high=2.0), jrk.Domain(-1.0, 3.0)]
)
def test_free_coordinates_cover_the_interior(domain):
    free = jnp.array([-5.0, 0.5, 5.0])
    assert domain.contains(domain.from_free(free)).all()
    assert_allclose(domain.to_free(domain.from_free(free)), free)


def test_a_regularity_prints_its_numbers():
    assert repr(jrk.Regularity((jnp.asarray(-2.0), 3.5))).startswith("Regularity(strip=(-2, 3.5),")
