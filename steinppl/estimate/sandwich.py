"""The one sandwich: from estimating equations to a Gaussian posterior.

With a slope J and a variance V, the sum g = Σψ carries the information JᵀV⁻¹J, and stands for the
likelihood exp(−gᵀV⁻¹g / 2). The posterior is the prior times that, with g linear in the parameters.

A prior always adds its curvature. It moves the point in one of three ways:

1. DLE and the MLE have it in their search, so their point is already the mode, and stays.
2. If a design then changes V, the same g is weighed against the prior again.
3. A loss that is no likelihood leaves the prior out, and a field's default operator stops a step
   short. Each gives g at its point as `Equations.total`, and the mode is found from there.
"""

from dataclasses import replace

from steinppl.arrays import Matrices
from steinppl.estimate.record import Fit
from steinppl.solve.covariance import godambe_information
from steinppl.solve.linalg import apply, inverse
from steinppl.solve.priors import prior_penalty, times_prior
from steinppl.solve.quadratic import Quadratic


def sandwich(fit: Fit) -> Fit:
    """The fit with its precision, and at the posterior's mode."""
    equations, prior = fit.equations, prior_penalty(fit.model)(fit.point)
    variance, total = equations.variance, equations.total
    information = godambe_information(equations.slope, variance)
    fit = _with_precision(fit, _plus(information, prior))
    if fit.failed:
        return fit
    if found := fit.problem.design.variance(fit):
        variance = found.matrix[None] + equations.noise
        information = godambe_information(equations.slope, variance)
        fit = replace(
            _with_precision(fit, _plus(information, prior)),
            objective=fit.objective and fit.objective._replace(calibrated=False),
            design_variance=found,
            warnings=[*fit.warnings, *found.warnings],
        )
        # The search balanced g against the prior's gradient. The new V changes their weights.
        if total is None and fit.structure.outputs.priors:
            total = -prior.gradient
    if total is None:
        return fit
    gradient = apply(equations.slope.mT @ inverse(variance), total)
    mode = times_prior(fit.model, fit.point, information, gradient)
    search = replace(fit.search, status=mode.status, active_bounds=mode.active_bounds)
    return _with_precision(replace(fit, point=mode.point, search=search), mode.quadratic.hessian)


def _plus(information: Matrices, prior: Quadratic) -> Matrices:
    return information if prior.is_zero else information + prior.hessian


def _with_precision(fit: Fit, precision: Matrices) -> Fit:
    return replace(fit, search=replace(fit.search, precision=precision))
