"""The posterior of an estimate whose equations turn out to have another variance."""

from dataclasses import replace

from steinppl.arrays import Matrices, Vectors
from steinppl.checks.candidate import Candidate, Search
from steinppl.solve.covariance import godambe_information
from steinppl.solve.linalg import apply, inverse
from steinppl.solve.priors import prior_penalty, times_prior


def reweighed(
    candidate: Candidate, slope: Matrices, variance: Matrices, total: Vectors | None = None
) -> Candidate:
    """The mode of the prior times exp(−gᵀV⁻¹g / 2), where g = Σu is linear in the parameters.

    g has this `slope` and this `variance` V, and is `total` at the candidate. By default the
    candidate is where g balances the prior's gradient. With no prior, it then stays there.
    """
    model, point, search = candidate.model, candidate.point, candidate.search
    if search is None:
        raise ValueError("Only the result of a search can be reweighed.")
    information = godambe_information(slope, variance)
    if total is None and not model.structure.outputs.priors:
        return replace(candidate, search=replace(search, precision=information))
    total = -prior_penalty(model)(point).gradient if total is None else total
    mode = times_prior(model, point, information, apply(slope.mT @ inverse(variance), total))
    search = Search(mode.status, search.start, mode.active_bounds, mode.quadratic.hessian)
    return replace(candidate, point=mode.point, search=search)
