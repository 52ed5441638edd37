"""Fit models whose normalising constant nobody can compute."""

from numpyro.distributions import constraints

from steinppl import features
from steinppl.api.fitting import fit, fit_many
from steinppl.data.team import sharded
from steinppl.engines.dle import DLE
from steinppl.errors import DataError, FitError, FitWarning, ModelError
from steinppl.language.model import model
from steinppl.language.statements import (
    covariate,
    deterministic,
    factor,
    log_normalizer,
    observed,
    param,
)
