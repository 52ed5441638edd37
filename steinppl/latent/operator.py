"""The marginal likelihood as an operator, for `sp.DLE()` and `sp.MLE()`."""

import functools
from dataclasses import dataclass, replace
from typing import NoReturn, cast

import numpy as np

from steinppl.arrays import Vector
from steinppl.checks.review import review
from steinppl.data.latent import Latents
from steinppl.data.problem import Problem
from steinppl.data.spelling import listed
from steinppl.errors import FitError, ModelError
from steinppl.estimate.assumptions import Assumes
from steinppl.estimate.driver import Operator
from steinppl.estimate.equations import Equations, Objective
from steinppl.estimate.record import Fit, Integrated, Search
from steinppl.language.points import Point, advance
from steinppl.latent import findings
from steinppl.latent.curvature import Curvature
from steinppl.latent.searching import ACCEPTED, CLOSELY, Found, search
from steinppl.latent.testing import at_a_draw
from steinppl.progress import stage
from steinppl.solve.linalg import null_entries
from steinppl.solve.newton import Minimum
from steinppl.solve.quadratic import Penalty, Quadratic
from steinppl.solve.stopping import Status

_ASSUMES = Assumes.STEIN_IDENTITY | Assumes.SMOOTH_SCORE
_AS_GOOD, _EXACT = 0.03, 1e-4
"""The errors in a row's log normaliser that DLE and the MLE aim for."""
_TOO_COARSE = 10.0
"""An error so many times DLE's aim gets a warning. The MLE refuses one that misses that aim."""


def should_integrate(problem: Problem) -> bool:
    """Whether there are latent parameters to integrate out. It refuses where they cannot be.

    Without a scale of their own, the joint mode is a fair estimate, and serves in those cases.
    """
    if (latents := problem.latents) is None:
        return False
    reason = problem.design.why_not_multilevel(problem)
    declared = any(form.declared for form in latents.hierarchy.forms)
    if reason and (latents.scales or declared):
        other = " For the joint mode, which can be far off, declare it with latent=False."
        raise ModelError(
            f"The latent {listed(latents.hierarchy.names)} cannot be integrated out: {reason}"
            + other * (not declared)
        )
    return not reason


@dataclass(frozen=True)
class Laplace(Operator):
    exact: bool = False
    """Whether the orbits must be quadrature for the true likelihood."""

    def solve(self, problem: Problem) -> Fit:
        return self.record(problem, *self.mode(problem))

    def record(self, problem: Problem, found: Found, curvature: Curvature) -> Fit:
        latents, mode = found.position.outer.latents, curvature.estimate
        rows, point = _given(problem, latents, mode.point, mode.standard)
        kept = ~latents.entries(latents.held, of_step=True)
        information = mode.integral.mode.fisher.information[np.ix_(kept, kept)][None]
        identified = Assumes.IDENTIFIED if latents.held == latents.scales else Assumes.NOTHING
        if not identified:  # Only scales are left, and at v = 0 those have no information.
            information = information + np.eye(kept.sum())
        status, iterations = np.array([Status.CONVERGED]), np.array([found.iterations])
        leftover = None if self.exact else functools.partial(at_a_draw, problem, found, point)
        method = "summation" if problem.structure.discrete.all() else "quadrature"
        return Fit(
            rows,
            point,
            _ASSUMES | identified | (Assumes.NORMALISER if self.exact else Assumes.NOTHING),
            Search(status, iterations, point.theta, np.zeros((1, kept.sum()), bool), information),
            Equations(information, information, leftover=leftover),
            integrated=_integrated(problem, found, curvature),
            attrs={"normalizer": method, "normalizer_error": found.error} if self.exact else {},
            coarse=found.error > _TOO_COARSE * _AS_GOOD,
            warnings=findings.not_gaussian(latents),
        )

    def mode(self, problem: Problem) -> tuple[Found, Curvature]:
        """The maximum of the marginal likelihood, or an error that says why there is none."""
        latents = cast(Latents, problem.latents)
        found = search(problem, latents, _EXACT if self.exact else _AS_GOOD)
        if self.exact and not (found.steps.one_sweep and found.error < _AS_GOOD):
            raise FitError(
                "The rows have too many values each for sp.MLE() to sum over them, as it must with "
                "latent parameters. Use sp.DLE(), which integrates those out too, or sp.NUTS()."
            )
        position = found.position
        if not found.converged:
            _refuse(problem, found, "The search for the marginal likelihood's maximum failed.")
        names = problem.given_latents(scales=True).labels.of_step
        rough = position.information + np.diag(position.strides**-2.0)
        if (null := null_entries(rough[None])[0]).any():
            _refuse(problem, found, f"The data cannot determine {names(null)}.")
        stage("standard errors")
        curvature = Curvature(position, found.start, problem.seed)
        if (flat := curvature.undetermined).any():
            cause = f"The data cannot determine {names(flat)} once the effects are integrated out"
            example = "as when Gaussian rows have an effect each, or a dispersion runs to its bound"
            _refuse(problem, found, f"{cause}, {example}.")
        return found, curvature


def _given(
    problem: Problem, latents: Latents, outer: Point, standard: Vector
) -> tuple[Problem, Point]:
    """The rows' model at some v, and the parameters that it has left."""
    rows = problem.given_latents(outer.theta[0], standard[:-1])
    return rows, advance(rows.model.parameters, outer.theta[:, ~latents.entries(latents.held)])


def _refuse(problem: Problem, found: Found, message: str) -> NoReturn:
    """Raise what the checks find of the rows' own model, which is the better message, or this."""
    latents = found.position.outer.latents
    identified = Assumes.IDENTIFIED if latents.held == latents.scales else Assumes.NOTHING
    standard = np.random.default_rng(0).normal(size=len(found.position.standard))
    review(Fit(*_given(problem, latents, found.start, standard), _ASSUMES | identified), False)
    raise FitError(f"{message} Simplify the model, or give priors, or use sp.NUTS().")


def _integrated(problem: Problem, found: Found, curvature: Curvature) -> Integrated:
    mode, latents = curvature.estimate, found.position.outer.latents
    outer = problem.given_latents(mode.point.theta[0], mode.standard[:-1], scales=True)

    def minimise(start: Point, penalty: Penalty) -> Minimum[None]:
        def both(point: Point) -> Quadratic:
            return mode.outer.penalty(point).plus(penalty(point))

        objective = replace(mode.outer, penalty=both)
        first = objective.at(curvature.off_the_boundary(start), mode.standard)
        end, gain, count = objective.minimise(first, CLOSELY)
        status = np.array([Status.CONVERGED if gain < ACCEPTED else Status.STALLED])
        here = Quadratic.of_likelihood(np.array([end.value]), *mode.penalty[1:3])
        return Minimum(end.point, here, None, status, np.array([count]), curvature.boundary[None])

    @functools.cache
    def warnings() -> list[str]:
        stage("drawing the posterior")
        flat = list(findings.of_flat_priors(outer, curvature.posterior))
        return flat or list(findings.of_approximations(outer, curvature.posterior))

    bend = curvature.hessian[None] - mode.outer.penalty(mode.point).hessian
    objective = Objective(minimise, mode.point, bend, calibrated=found.steps.one_sweep)
    return Integrated(
        latents.hierarchy,
        Fit(outer, mode.point, Assumes.NOTHING, objective=objective),
        curvature.covariance,
        curvature.boundary,
        mode.standard[:-1],
        lambda count, generator: curvature.posterior.draw(count, generator),
        warnings,
    )
