"""Distorted expectations and what is built on them."""

from .acceptability import acceptability_index
from .allocation import allocate_premium, allocate_risk
from .efficiency import CheapestPayoff, cheapest_payoff
from .expectation import bid_ask, distorted_expectation, evaluate, premium, risk
from .inverses import generalized_inverse
from .orders import dominates, is_comonotonic
from .rearrangement import (
    Rearrangement,
    conditional_value_at_risk,
    decreasing_rearrangement,
    distributional_transform,
    increasing_rearrangement,
    inverse_transform_sample,
)
from .samples import distorted_probabilities
from .tail import supremum_risk, tail_conditional_expectation, worst_conditional_expectation
from .tcos import TCOS
from .uncertainty import bootstrap_interval, standard_error
from .utility import certainty_equivalent, rank_dependent_utility

__all__ = [
    "TCOS",
    "CheapestPayoff",
    "Rearrangement",
    "acceptability_index",
    "allocate_premium",
    "allocate_risk",
    "bid_ask",
    "bootstrap_interval",
    "certainty_equivalent",
    "cheapest_payoff",
    "conditional_value_at_risk",
    "decreasing_rearrangement",
    "distorted_expectation",
    "distorted_probabilities",
    "distributional_transform",
    "dominates",
    "evaluate",
    "generalized_inverse",
    "increasing_rearrangement",
    "inverse_transform_sample",
    "is_comonotonic",
    "premium",
    "rank_dependent_utility",
    "risk",
    "standard_error",
    "supremum_risk",
    "tail_conditional_expectation",
    "worst_conditional_expectation",
]
