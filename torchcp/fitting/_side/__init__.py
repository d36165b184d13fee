"""Side information: the pattern of the entries, features and graphs, and the priors that rest on them."""

from .cold import centre_biases, centre_factors
from .covariates import link_covariates, pattern_covariates
from .given import given_side
from .learned import SavedPrior, conclude, predicted_rows
from .pilot import draw_start, regressed, sampled_start, suits_sampling

__all__ = [
    "SavedPrior",
    "centre_biases",
    "centre_factors",
    "conclude",
    "draw_start",
    "given_side",
    "link_covariates",
    "pattern_covariates",
    "predicted_rows",
    "regressed",
    "sampled_start",
    "suits_sampling",
]
