"""The true posterior of a field: simulate near a guess, find the mode, and go on from there."""

import functools
from dataclasses import dataclass, replace

import numpy as np

from steinppl.arrays import Matrices, Matrix, Thetas
from steinppl.checks.review import review
from steinppl.data.problem import Problem
from steinppl.designs.field.chains import UNMIXED, FieldChains
from steinppl.designs.field.gibbs import Probes, Sampler
from steinppl.designs.field.joint import Field
from steinppl.designs.field.normalizer import Simulated
from steinppl.designs.field.propriety import IMPROPER, REMEDY, Rays
from steinppl.errors import FitError, ModelError, warn
from steinppl.estimate.assumptions import Assumes
from steinppl.estimate.driver import estimate
from steinppl.estimate.record import Draws, Fit
from steinppl.language.points import advance, shift
from steinppl.likelihood.mode import Gaussian, find_mode
from steinppl.likelihood.normalizer import TOLERABLE
from steinppl.likelihood.sampling import sample_posterior, warn_of_samples
from steinppl.likelihood.score import TrueScore, fit_at_mode
from steinppl.montecarlo.mixing import sweeps_needed
from steinppl.solve.linalg import apply, dot, inverse, null_entries, square_root
from steinppl.solve.newton import Minimum
from steinppl.solve.priors import gaussian_penalty
from steinppl.solve.stopping import Status

_COMPONENTS, _FEW_PARAMETERS = 32, 3
"""The values of θ that chains run at, with two chains at each. With more parameters than the second
number there are twice as many, to fill the space."""
_RECORDS = 64
"""Each chain's records in the final run."""
_SPREAD, _DIMENSIONS = 1.2, 6
"""Those are spread so many times as widely as the posterior. With more parameters than the second
number they are drawn in, or their fields would not overlap."""
_SPARE_PROBES = 16
"""Outside an exponential family, log p̄ is recorded at so many more values of the parameters."""
_ROUNDS, _NEAR = 8, 1.0
"""The most short runs, and the squared move of the mode, in standard errors, that ends them."""
_CORRELATED = 1.5
"""The final records are thinned until so many are worth one independent draw, if that is
affordable. The estimate then has a Monte Carlo error of about 0.03 standard errors."""
_UPDATES = 2**30
"""The most updates of sites in the final run: under a minute."""
_MOST_SITES = 2**16
"""With more values in a field, even a run that mixes at once would take several minutes."""
_ENOUGH, _FAR_OUT, _TAIL = 200, 10, 0.05
"""The fewest effective draws at the estimate, for an error of 0.07 standard errors, and the fewest
in all but this share of the posterior."""
_CHECKED, _TRIED = 128, 256
"""How many draws of the parameters are checked, and how many are tried to find proper ones."""
_LEAKED = 0.1
"""The share of NUTS's draws that may be improper, before those near them are in doubt."""
_DIVERGENT = 0.02
"""The share of divergences that is tolerated for a Gaussian field. A trajectory that runs into the
edge of the proper region can be one, and is rightly rejected."""
_STEPS = 30
"""Newton's steps towards a mode that the simulated fields can show. Four or five are usual."""


class Untrusted(FitError):
    """The simulated fields do not give the likelihood accurately enough."""

    def __init__(self, reason: str) -> None:
        super().__init__(
            f"The field's normaliser cannot be computed accurately enough. {reason}. Use sp.DLE(), "
            "which needs none."
        )


@dataclass(frozen=True)
class FieldScore(TrueScore):
    """The whole field is one draw. Its likelihood comes from fields that are simulated."""

    field: Field

    def solve(self, problem: Problem) -> Fit:
        posterior = FieldPosterior.start(problem, self.field, self.normalizer)
        simulated, mode = posterior.maximum()
        check = functools.partial(posterior.require, simulated)
        fit = fit_at_mode(problem, simulated.likelihood, mode, posterior.guess.point, check)
        return replace(fit, attrs=_attrs(simulated, mode.point.theta))

    def sample(self, problem: Problem, warmup: int) -> Fit:
        return FieldPosterior.start(problem, self.field, self.normalizer).sample(warmup)


@dataclass
class FieldPosterior:
    """The likelihood near its mode, and the chains that it comes from."""

    problem: Problem
    chains: FieldChains
    rays: Rays
    guess: Gaussian
    simulated: Simulated | None = None

    @classmethod
    def start(cls, problem: Problem, field: Field, normalizer: str) -> "FieldPosterior":
        if normalizer not in ("auto", "importance"):
            raise ModelError(
                f"The normalizer is {normalizer!r}, but a field's comes only from importance "
                "sampling. Leave it out."
            )
        if problem.table.x.size > _MOST_SITES:
            raise Untrusted(f"Thousands of fields with {field.sites:,} sites would take too long")
        guess, (x,), joint = _first_guess(problem), problem.table.x, field.joint(problem.table.z[0])
        generator = np.random.default_rng([problem.seed, 3])
        count = _COMPONENTS * (1 + (problem.model.parameters.free > _FEW_PARAMETERS))
        chains = FieldChains.around(Sampler.of(field, joint), x, 2 * count, generator)
        return cls(problem, chains, Rays(joint, guess.point.theta[0], x), guess)

    @functools.cached_property
    def _noise(self) -> Matrix:
        """Zero, and then standard Gaussian steps in opposite pairs."""
        noise = self.chains.generator.normal(size=(_TRIED // 2, self.problem.model.parameters.free))
        return np.r_[0 * noise[:1], np.stack([noise, -noise], 1).reshape(_TRIED, -1)[1:]]

    def _drawn(self, spread: float) -> Thetas:
        """Draws from the guess, made so many times as wide."""
        point, covariance = self.guess
        steps = spread * self._noise @ square_root(np.asarray(covariance))[0].T
        return shift(self.problem.model.parameters, np.repeat(point.theta, _TRIED, 0), steps).theta

    def _around(self, count: int, spread: float) -> Thetas:
        """Those at which the field is proper, the nearest to the centre first."""
        for wider in spread, 2 * spread, 4 * spread:
            # Chains at the very edge of the proper region would barely move.
            thetas, beyond = self._drawn(wider), self._drawn(_SPREAD * wider)
            proper = np.flatnonzero(~(self.rays.improper(thetas) | self.rays.improper(beyond)))
            if len(proper) >= _COMPONENTS:
                chosen = np.resize(proper, count)
                return thetas[chosen[np.argsort((self._noise[chosen] ** 2).sum(1), kind="stable")]]
        raise FitError(f"Near the estimate of sp.DLE(), the field {IMPROPER}. {REMEDY}")

    def simulate(self, final: bool, thetas: Thetas | None = None) -> Simulated:
        """Run the chains at `thetas`, or else around the guess. A `final` run is a long one."""
        free, chains = self.problem.model.parameters.free, self.chains
        spread = _SPREAD * min(_DIMENSIONS / free, 1)
        thetas = self._around(len(chains.fields) // 2, spread) if thetas is None else thetas
        # Probes come in opposite pairs, so it takes 2p of them to span p directions.
        count = 3 + 2 * free + _SPARE_PROBES * (not self.problem.structure.exponential)
        zero, step = np.zeros_like(self.rays.x), self.rays.gaussian_step()
        shifts = [zero] if step is None else [zero, -step, step]
        probes = Probes(self._around(count, 2 * _SPREAD), np.array(shifts))
        most = _UPDATES / _RECORDS / chains.state.scale.size
        if final and self.simulated:
            wanted = self.simulated.run.thin * self.simulated.correlation_time / _CORRELATED
            wanted = max(wanted, 2 * self.simulated.run.sweeps / _RECORDS)
            run = chains.run(thetas, 2, int(np.ceil(min(wanted, most))), _RECORDS, probes)
            while not run.mixed and 2 * run.thin <= min(most, chains.most_thin):
                run = chains.run(thetas, 2, 2 * run.thin, _RECORDS, probes)
        else:
            thin = self.simulated.run.thin if self.simulated else 1
            runs = chains.settle(thetas, 2, probes, thin, most * _RECORDS)
            run = runs[-1]
        if not run.mixed and (final or sweeps_needed(runs) > most * _RECORDS):
            raise Untrusted(UNMIXED.format(run.sweeps))
        self.simulated = Simulated.of(
            self.rays.joint, self.rays.x, run, chains.fields, thetas, probes
        )
        return self.simulated

    def settle(self) -> tuple[Simulated, Minimum[None]]:
        """Move the guess to the mode by short runs, and then make a long one there."""
        for _ in range(_ROUNDS):
            if self._move(self.simulate(final=False)) < _NEAR * self.problem.model.parameters.free:
                break
        simulated = self.simulate(final=True)
        return simulated, find_mode(simulated.likelihood, self.guess.point, limit=_STEPS)

    def _move(self, simulated: Simulated) -> float:
        """Move the guess towards the mode, as far as the draws can see. Gives the step squared."""
        origin, precision = self.guess.point, inverse(np.asarray(self.guess.covariance))
        for strength in 0, 1, 4, 16:
            pull = gaussian_penalty(origin, strength * precision, 0 * precision[:, 0])
            mode = find_mode(simulated.likelihood, origin, pull, _STEPS)
            theta, hessian = mode.point.theta, mode.quadratic.hessian
            found = mode.converged[0] and not null_entries(hessian).any()
            if (
                found
                and simulated.effective_draws(theta)[0] > _FAR_OUT
                and not self.rays.improper(theta)[0]
            ):
                step = apply(origin.inverse_tangent, theta - origin.theta)
                self.guess = Gaussian(
                    mode.point, _tempered(self.problem, precision if strength else hessian)
                )
                return float((1 + strength) ** 2 * dot(step, apply(hessian, step))[0])
        return 0.0

    def fault(self, simulated: Simulated, thetas: Thetas, least: float) -> str | None:
        """Why the likelihood cannot be trusted at nearly all of `thetas`, if it cannot."""
        draws = np.quantile(simulated.effective_draws(thetas), _TAIL)
        if not draws >= least:
            return (
                f"The importance weights are worth only {draws:.0f} independent fields where "
                f"{least:.0f} are needed, as near a phase transition or with many parameters"
            )
        if not simulated.compression_error(thetas) < TOLERABLE:
            return "The field's density changes with the parameters in too many ways to be followed"
        return None

    def require(self, simulated: Simulated, thetas: Thetas, least: float = _FAR_OUT) -> None:
        if fault := self.fault(simulated, thetas, least):
            raise Untrusted(fault)
        if self.rays.improper(thetas).any():
            raise FitError(f"At the most likely parameters the field {IMPROPER}. {REMEDY}")

    def maximum(self) -> tuple[Simulated, Minimum[None]]:
        """The mode, once the simulated fields are shown to be enough for it."""
        simulated, mode = self.settle()
        if mode.status[0] != Status.EDGE:
            self.require(simulated, mode.point.theta, _ENOUGH)
        return simulated, mode

    def sample(self, warmup: int) -> Fit:
        """NUTS on the simulated likelihood. If its draws stray, fields are simulated at them."""
        problem, (simulated, _) = self.problem, self.settle()
        if fault := self.fault(simulated, self._around(_CHECKED, 1.0), _FAR_OUT / 2):
            raise Untrusted(fault)
        for again in False, True:
            samples, leaked = self._proper_draws(simulated, warmup)
            flat = samples.theta.reshape(-1, samples.theta.shape[-1])
            thetas = flat[self.chains.generator.integers(len(flat), size=_CHECKED)]
            if not (fault := self.fault(simulated, thetas, _FAR_OUT)):
                break
            if again:
                raise Untrusted(fault)
            simulated = self.simulate(True, thetas[: len(self.chains.fields) // 2])
        if leaked > _LEAKED:
            warn(
                f"The posterior presses against parameters at which the field {IMPROPER}. The "
                "simulated normaliser is too small there, so the posterior's tails may be too "
                "heavy. Narrow the support of the dependence, or give it a prior that "
                "vanishes there."
            )
        central = Fit(problem, advance(problem.model.parameters, thetas[:1]), Assumes.NOTHING)
        review(central)
        warn_of_samples(samples, _DIVERGENT * (len(simulated.likelihood.levels) > 1))
        return replace(central, draws=samples, attrs=_attrs(simulated, thetas))

    def _proper_draws(self, simulated: Simulated, warmup: int) -> tuple[Draws, float]:
        """NUTS's draws less any at which the field is improper, and the share of those.

        A finite sum cannot show that Z is infinite. If some draws have to go, the chains are run
        again for longer.
        """
        wanted = length = self.problem.draws
        while True:
            problem = replace(self.problem, draws=length)
            samples = sample_posterior(problem, simulated.likelihood, self.guess, warmup)
            improper = self.rays.improper(np.concatenate(samples.theta)).reshape(-1, length)
            if improper.mean(1).max() > 0.5:
                raise FitError(f"At most of the posterior's draws the field {IMPROPER}. {REMEDY}")
            if (~improper).sum(1).min() >= wanted:
                break
            length += 2 * improper.sum(1).max() + wanted // 20
        kept = np.arange(len(improper))[:, None], np.argsort(improper, kind="stable")[:, :wanted]
        stats = {name: values[kept] for name, values in samples.stats.items()}
        return samples._replace(theta=samples.theta[kept], stats=stats), float(improper.mean())


def _attrs(simulated: Simulated, thetas: Thetas) -> dict[str, str | float]:
    error = float(np.median(simulated.effective_draws(thetas)) ** -0.5)
    return {"normalizer": "importance", "normalizer_error": error}


def _tempered(problem: Problem, precision: Matrices) -> Matrices:
    """The covariance, with no more than a unit variance in the log or the logit of a parameter."""
    bounded = np.isin(
        problem.model.parameters.kinds, ["half-line", "interval", "angle", "direction"]
    )
    return inverse(precision + np.diag(bounded & (np.diag(inverse(precision)[0]) > 1)))


def _first_guess(problem: Problem) -> Gaussian:
    """The DLE fit. If it is on the edge of a support, the true posterior may still be inside."""
    fit = estimate(problem.without_rows(), problem.design.default_operator())
    point, precision = fit.point, fit.search.precision
    origin = fit.objective.origin if fit.objective else point  # The pseudo-likelihood's estimate.
    if origin is point or not fit.search.active_bounds.any():
        review(fit, warnings=False)
        return Gaussian(point, _tempered(problem, precision))
    carried = point.inverse_tangent @ origin.tangent
    return Gaussian(origin, _tempered(problem, carried.mT @ precision @ carried))
