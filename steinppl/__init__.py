"""Fit models whose normalising constant nobody can compute.

The names in `__all__`, and in those of `features`, `graphs` and `models`, are the public interface.
"""

from numpyro.distributions import constraints

from steinppl import features, graphs, models
from steinppl.api.fitting import fit
from steinppl.api.network import plot_network
from steinppl.api.plots import plot_density, plot_ratio
from steinppl.api.predictive import log_likelihood, posterior_predictive
from steinppl.api.profile import profile_intervals
from steinppl.api.ratio import density_ratio, log_density
from steinppl.api.replicates import fit_many
from steinppl.api.selection import select_model
from steinppl.api.simulation import simulate
from steinppl.data.processes import sharded
from steinppl.engines.bayesian import BayesianDLE
from steinppl.engines.dle import DLE
from steinppl.engines.ksd import KSD
from steinppl.engines.mle import MLE
from steinppl.engines.nce import NCE
from steinppl.engines.nuts import NUTS
from steinppl.engines.score_matching import ScoreMatching
from steinppl.engines.sparse import SparseDLE
from steinppl.errors import DataError, FitError, FitWarning, ModelError
from steinppl.language.linear import linear
from steinppl.language.model import model
from steinppl.language.statements import (
    covariate,
    deterministic,
    factor,
    log_normalizer,
    neighbor,
    observed,
    param,
)
from steinppl.results.plots import plot_comparison, plot_profile
from steinppl.results.tables import compare_fits, summary
from steinppl.supports.categories import categorical

__version__ = "0.1.0"

__all__ = [
    "DLE",
    "KSD",
    "MLE",
    "NCE",
    "NUTS",
    "BayesianDLE",
    "DataError",
    "FitError",
    "FitWarning",
    "ModelError",
    "ScoreMatching",
    "SparseDLE",
    "categorical",
    "compare_fits",
    "constraints",
    "covariate",
    "density_ratio",
    "deterministic",
    "factor",
    "features",
    "fit",
    "fit_many",
    "graphs",
    "linear",
    "log_density",
    "log_likelihood",
    "log_normalizer",
    "model",
    "models",
    "neighbor",
    "observed",
    "param",
    "plot_comparison",
    "plot_density",
    "plot_network",
    "plot_profile",
    "plot_ratio",
    "posterior_predictive",
    "profile_intervals",
    "select_model",
    "sharded",
    "simulate",
    "summary",
]
