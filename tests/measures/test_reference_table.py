"""A spread of the reference table that covers each model, distortion and claim."""

import pytest

from tests.support.reference_table import LAWS, LIMITS, errors

# Each model and claim is a program to compile, so only Heston takes all of them.
CLAIMS = {
    "Heston": ("log_return", "asset", "call", "put", "butterfly"),
    "BlackScholes": ("asset",),
    "Bates": ("call", "put"),
    "Merton": ("log_return",),
    "Kou": ("asset",),
    "NormalInverseGaussian": ("call", "put"),
    "VarianceGamma": ("call", "put", "butterfly"),
    "CGMY": ("asset",),
}


@pytest.mark.parametrize("model", CLAIMS)
def test_reference_table(model):
    checked = 0
    for entry in (entry for entry in LAWS if entry["model"] == model):
        for row in entry["rows"]:
            kinked = "tail" in row["parameters"]
            if row["claim"] in CLAIMS[model] and not (kinked and model != "Heston"):
                assert max(errors(entry, row)) <= LIMITS[entry["grade"]], (entry["maturity"], row)
                checked += 1
    assert checked >= 8
