"""Maximum likelihood, with the normaliser declared or computed."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from steinppl.arrays import Matrices, Matrix
from steinppl.checks.candidate import Assumes, Candidate, Search
from steinppl.checks.growth import require_normaliser
from steinppl.checks.margin import warning_of_mean
from steinppl.checks.review import review
from steinppl.data.problem import Problem
from steinppl.dependence.reweighing import reweighed
from steinppl.dependence.variance import allow_for_dependence
from steinppl.engines.base import Engine
from steinppl.errors import warn
from steinppl.likelihood.density import Likelihood, row_gradients
from steinppl.likelihood.methods import check_method, first_accurate, methods
from steinppl.likelihood.normalizer import Inaccurate
from steinppl.posterior.estimate import Estimate
from steinppl.posterior.fields import FieldPosterior, attrs
from steinppl.posterior.mode import find_mode, first_guess, settle
from steinppl.posterior.profile import Profiler
from steinppl.solve.linalg import inverse
from steinppl.solve.priors import prior_penalty

_ACCURACY = 1e-6
"""The error in the log likelihood to aim for. It moves the estimate by a negligible amount."""
_ASSUMES = Assumes.SMOOTH_SCORE | Assumes.IDENTIFIED | Assumes.INTERIOR_OPTIMUM | Assumes.GAUSSIAN


@dataclass(frozen=True)
class MLE(Engine):
    """Maximum likelihood, with standard errors from the observed information.

    With priors, `fit` reports the posterior mode and the curvature there. The draws are Gaussian,
    and the attrs of the `fit` group say which normaliser was used.

    Parameters
    ----------
    normalizer
        How to get log Z: "declared", "quadrature" (or "summation"), "importance", or "auto" for
        the first of these that applies.

    Examples
    --------
    >>> result = sp.fit(model, data, sp.MLE())
    >>> bool(np.isclose(result["fit"]["estimate"].item(), data["x"].mean(), atol=1e-3))
    True
    """

    normalizer: str = "auto"
    _fields: ClassVar[bool] = True

    def __post_init__(self) -> None:
        check_method(self.normalizer)

    def _estimate(self, problem: Problem) -> Estimate:
        estimate = self._profiler(problem).estimate
        if problem.field and estimate.covariance is not None:  # A profile needs no such warning.
            found = Candidate(problem, estimate.point, _ASSUMES)
            if warning := warning_of_mean(found, estimate.covariance[0]):
                warn(warning)
        return estimate

    def _profiler(self, problem: Problem) -> Profiler:
        if problem.field:
            return _of_field(FieldPosterior.start(problem, problem.field, self.normalizer))
        choices = methods(problem, self.normalizer, _ACCURACY)
        guess = first_guess(problem, _ASSUMES)
        method, likelihood, mode, _ = first_accurate(choices, lambda m: (m, *settle(m, guess)))
        hessian = mode.quadratic.hessian
        search = Search.of(mode, guess.point, hessian)
        counts: Mapping[str, int] = {}
        candidate = Candidate(problem, mode.point, _ASSUMES, search)
        if problem.dependence and not candidate.failed:
            candidate, counts = _with_sandwich(candidate, likelihood, hessian)
        review(candidate)
        require_normaliser(problem, mode.point.theta)
        covariance = inverse((candidate.search or search).precision)
        estimate = Estimate(candidate.point, covariance, dependence=counts, attrs=method.attrs)

        def check(thetas: Matrix) -> None:
            if fault := method.fault(thetas, strict=True):
                raise Inaccurate(fault)

        profiler = Profiler(
            problem.model, functools.partial(find_mode, likelihood), estimate, check
        )
        return replace(profiler, curvature=hessian, origin=mode.point) if counts else profiler


def _of_field(posterior: FieldPosterior) -> Profiler:
    """A field's likelihood comes from fields that are simulated near its maximum."""
    problem, (simulated, mode) = posterior.problem, posterior.maximum()
    search = Search.of(mode, posterior.guess.point, mode.quadratic.hessian)
    review(Candidate(problem, mode.point, _ASSUMES, search))
    found = attrs(simulated, mode.point.theta)
    estimate = Estimate(mode.point, inverse(search.precision), attrs=found)
    minimise = functools.partial(find_mode, simulated.likelihood)
    return Profiler(
        problem.model, minimise, estimate, functools.partial(posterior.require, simulated)
    )


def _with_sandwich(
    candidate: Candidate, likelihood: Likelihood, hessian: Matrices
) -> tuple[Candidate, Mapping[str, int]]:
    """For dependent rows, the product of their own likelihoods gives only estimating equations."""
    slope = hessian - prior_penalty(candidate.model)(candidate.point).hessian
    terms = np.asarray(row_gradients(likelihood, candidate.point.theta[0]))
    own = slope if candidate.structure.outputs.priors else None
    dependent = allow_for_dependence(candidate.problem, terms, slope, own)
    candidate = replace(candidate, warnings=dependent.warnings)
    return reweighed(candidate, slope, dependent.variance), dependent.found
