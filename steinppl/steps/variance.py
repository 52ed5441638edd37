"""The variance V of the long steps' features, from the rows and from the model.

The rows give Σψψᵀ. If one orbit moves the whole row, the model gives Σ Var(t | the orbit).
"""

from typing import NamedTuple

import numpy as np

from steinppl.arrays import Matrices, Matrix, Vector
from steinppl.language.points import Point
from steinppl.precision import ROUNDING, TINY
from steinppl.solve.covariance import Expected, rows_noise, rows_variance, shrink_to_model
from steinppl.solve.linalg import diagonal, whitener
from steinppl.solve.priors import prior_penalty
from steinppl.steps.conditional import NEGLIGIBLE
from steinppl.steps.likelihood import LongSteps

_MOST_LEVERAGE = 0.75
"""A row's squared term is divided by one less its leverage (HC2), up to this leverage.
Beyond it the term is mostly noise, which would be multiplied more than fourfold."""


class ScoreVariance(NamedTuple):
    terms: Matrix
    """The features at each distinct row."""
    variance: Matrices
    noise: Matrices
    """The sampling variance of the rows' own V, as in `Expected`."""


def _rows_variance(steps: LongSteps, terms: Matrix, factors: Vector | float) -> Matrices:
    data = steps.data
    if data.problem.structure.outputs.priors:  # A prior moves their mean from zero.
        terms = terms - data.at_rows(data.means(terms.T)).T
    rows = [(data.stacked(terms.T).mT, data.stacked(data.weights * factors))]
    return rows_variance(rows, data.problem.table)


def of_whole_rows(steps: LongSteps, point: Point, information: Matrices) -> ScoreVariance:
    """The features are a score, so V is the `information`, unless the rows show otherwise.

    A row's leverage is its share of the information, in the direction of its own score. That and
    the noise are found as if no row were censored. Against the information that is left, the noise
    is then larger, as it is for fewer rows.
    """
    table, chain, size = steps.data.problem.table, steps.chains(point), point.theta.shape[1]
    exact = (
        information
        if steps.data.problem.ranges is None
        else steps.expand(point, damped=False).hessian
    )
    root = chain.change(whitener(exact))
    noise, terms = np.zeros((len(root), size, size)), np.zeros((size, len(steps.data.x)))
    leverage = np.full(len(steps.data.x), 1 / table.count[0])
    for piece in steps.at(point):
        rows, orbit, _ = piece.orbits.of_rows
        white = piece.whitened(root).swapaxes(0, 1).reshape(-1, *piece.probabilities.shape)
        np.copyto(white, 0.0, where=~(piece.probabilities > NEGLIGIBLE))
        noise[:, *piece.block] += piece.informations(np.einsum("pok,pok->ok", white, white))
        terms[piece.entries[:, None], rows] = -piece.own_scores
        if steps.data.z.shape[1]:
            own = piece.at_rows(white)
            along = np.einsum("prk,pr->rk", white[:, orbit], own) ** 2
            leverage[rows] = (along * piece.probabilities[orbit]).sum(1) / ((own**2).sum(0) + TINY)
    terms, noise = steps.along_step(point, terms), table.total(chain.square(noise))
    seen = _rows_variance(steps, terms, 1 / (1 - np.minimum(leverage, _MOST_LEVERAGE)))
    noise = (
        noise
        if steps.data.problem.ranges is None
        else noise + _noise_of_censoring(steps, terms, seen, information)
    )
    return ScoreVariance(
        terms, shrink_to_model(seen, Expected(information, noise, table.count)), noise
    )


def _noise_of_censoring(
    steps: LongSteps, terms: Matrix, seen: Matrices, information: Matrices
) -> Matrices:
    """Censoring gives the scores longer tails, which only the rows show, and makes J noisy too.

    So the rows' own noise is added, in proportion to those that are censored. Their terms are first
    scaled to the `information`, or a V that is far too large would excuse itself.
    """
    data, root = steps.data, whitener(information)
    ratios, axes = np.linalg.eigh(np.nan_to_num(root.mT @ seen @ root))
    scaled = (
        (information @ root @ axes / np.sqrt(np.fmax(ratios, ROUNDING))) @ (root @ axes).mT @ terms
    )
    share = data.mean(data.problem.table.censored[0, data.first, 0])
    return share * rows_noise(information, [(scaled, data.weights[None])], data.problem.table)


def of_lines(steps: LongSteps, point: Point, root: Matrices) -> ScoreVariance:
    """Sweeps overlap, and only the rows show by how much. So V is the rows' own, with a supplement.

        V = Σ ψ̃ψ̃ᵀ  +  Σ over sweeps of r E[h u uᵀ],  where ψ̃ = Σ over sweeps of √(1 − h²) u.

    Here u is one sweep's score, h = min(uᵀH⁻¹u, 1) is its leverage, and r is how many sweeps
    see the same parameters. The `root` whitens the slope H. Where h is small, the second term puts
    back what fitting took out of the first. For a rare event h is one, and the model's rates
    replace the rows'. So V never collapses, even with more parameters than rows. Under
    restricted likelihood, a node's part in ψ̃ also allows for the rows that are used up.
    """
    table, chain = steps.data.problem.table, steps.chain(point)
    floor, root = _prior_share(steps, point, root), chain.change(root)
    terms, damped = (np.zeros((root.shape[1], len(steps.data.x))) for _ in range(2))
    seen, supplements = np.zeros((len(steps.sweeps), len(terms))), []
    for piece in steps.at(point):
        share, own = np.minimum(piece.leverages(root), 1.0), -piece.own_scores
        piece.add_to(terms, own)
        kept = 1 - share[piece.orbits.orbit, piece.orbits.member] ** 2
        piece.add_to(damped, own * np.sqrt(kept / piece.left))
        seen[piece.sweep, piece.entries] += piece.variances()[0]
        added = piece.information(share + floor * (1 - share))
        supplements.append((piece.sweep, piece.entries, added))
    variance = _rows_variance(steps, chain.slopes(damped), 1 - floor)
    del damped  # For a wide model, each of these matrices is a good part of the memory.
    noise = table.total(chain.square(_overlaid(steps, seen, supplements))[None])
    variance += noise
    return ScoreVariance(chain.slopes(terms), variance, noise)


def _prior_share(steps: LongSteps, point: Point, root: Matrices) -> float:
    """The share of V that the model gives in any case, if there is a prior.

    A prior is weighed against V⁻¹, which the rows overstate by a share of about p/n. That matters
    in proportion to the prior's part in the precision.
    """
    strength = np.abs(diagonal(prior_penalty(steps.data.model)(point).hessian))
    strength = strength * np.einsum("rij,rij->ri", root, root)
    return min(float((strength / (1 + strength)).sum() / steps.data.problem.table.count[0]), 1.0)


def _overlaid(
    steps: LongSteps, seen: Matrix, supplements: list[tuple[int, np.ndarray, Matrix]]
) -> Matrix:
    """Add up the sweeps' supplements, each times the number of sweeps that see its parameters.

    `seen` is each sweep's information on each parameter. One factor serves a whole sweep, since a
    factor for each parameter would depend on how they are written.
    """
    sizes, table = np.zeros_like(seen), steps.data.problem.table
    for sweep, entries, added in supplements:
        sizes[sweep, entries] += np.diag(added)
    seen, sizes = table.total((seen, sizes))
    repeats = np.fmax(seen.sum(0) / seen.max(0), 1.0)
    sizes = sizes / (seen.sum(0) + TINY)
    overlap, total = np.fmax(sizes @ repeats / sizes.sum(1), 1.0), np.zeros((len(repeats),) * 2)
    for sweep, entries, added in supplements:
        total[entries[:, None], entries] += overlap[sweep] * added
    return total
