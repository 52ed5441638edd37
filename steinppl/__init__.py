"""Fit models whose normalising constant nobody can compute.

The names in `__all__`, and in those of `features`, `graphs` and `models`, are the public interface.
"""

from numpyro.distributions import constraints

from steinppl import features, graphs, models
from steinppl.api.centrality import centrality
from steinppl.api.effects import effects
from steinppl.api.fitting import fit
from steinppl.api.group_comparison import compare_groups
from steinppl.api.hypotheses import hypothesis
from steinppl.api.network import plot_network
from steinppl.api.plots import plot_density, plot_ratio
from steinppl.api.prediction import predict
from steinppl.api.predictive import log_likelihood, posterior_predictive
from steinppl.api.profile import profile_intervals
from steinppl.api.ratio import density_ratio, log_density
from steinppl.api.ratio_test import ratio_test
from steinppl.api.replicates import fit_many
from steinppl.api.report_plots import plot_effects, plot_residuals
from steinppl.api.residuals import residuals
from steinppl.api.selection import select_model
from steinppl.api.simulation import simulate
from steinppl.data.processes import sharded
from steinppl.designs.survey_plan import survey
from steinppl.engines.bayesian import BayesianDLE
from steinppl.engines.dle import DLE
from steinppl.engines.ksd import KSD
from steinppl.engines.mle import MLE
from steinppl.engines.nce import NCE
from steinppl.engines.nuts import NUTS
from steinppl.engines.score_matching import ScoreMatching
from steinppl.engines.sparse import SparseDLE
from steinppl.errors import DataError, FitError, FitWarning, ModelError
from steinppl.language.censoring import censored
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
from steinppl.results.journal import table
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
    "censored",
    "centrality",
    "compare_fits",
    "compare_groups",
    "constraints",
    "covariate",
    "density_ratio",
    "deterministic",
    "effects",
    "factor",
    "features",
    "fit",
    "fit_many",
    "graphs",
    "hypothesis",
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
    "plot_effects",
    "plot_network",
    "plot_profile",
    "plot_ratio",
    "plot_residuals",
    "posterior_predictive",
    "predict",
    "profile_intervals",
    "ratio_test",
    "residuals",
    "select_model",
    "sharded",
    "simulate",
    "summary",
    "survey",
    "table",
]
