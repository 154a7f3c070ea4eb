"""With x64 off, ordinary laws at a stress up to 1 are right to 1e-3 or are flagged."""

import jax
import jax.numpy as jnp
import pytest

import jaxrisk as jrk
from tests.support.reference_table import LAWS, errors


@pytest.mark.parametrize(
    ("model", "claims"),
    [("Heston", ("log_return", "call", "put")), ("CGMY", ("asset",)), ("Merton", ("asset",))],
)
def test_reference_table_in_float32(model, claims):
    entries = [e for e in LAWS if e["model"] == model and e["grade"] == "ordinary"]
    rows = [(e, row) for e in entries for row in e["rows"] if row["claim"] in claims]
    mild = [(e, r) for e, r in rows if r["parameters"].get("stress", 0) <= 1]
    with jax.enable_x64(False):
        worst = max(max(errors(e, r)) for e, r in mild if "tail" not in r["parameters"])
    assert worst < 1e-3


def test_dtypes_follow_the_inputs():
    law = jrk.Normal(jnp.float32(0.1), 0.3)
    assert jrk.risk(law, jrk.Wang(0.5)).dtype == law.cdf(0.2).dtype == jnp.float32


def test_a_tolerance_that_needs_float64_gives_the_line():
    with jax.enable_x64(False), pytest.raises(jrk.AccuracyError, match="jax_enable_x64"):
        jrk.risk(jrk.Normal(0.0, 1.0), jrk.Wang(0.5), tolerance=1e-9)
