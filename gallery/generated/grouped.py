"""Generated multilevel models: one coordinate of any kind, with a random effect on its first η."""

from dataclasses import dataclass, replace

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from scipy import optimize, special
from statsmodels.tools.numdiff import approx_hess

import steinppl as sp
from gallery.generated.cases import LOST, SETS, Design
from gallery.generated.exact import Answer
from gallery.generated.families import FAMILIES, JAX, NUMPY

FROM, EVERY = 400_000, 10
"""From this seed on, one model in so many is multilevel. Earlier seeds keep their cases."""
FORMS = "centred", "non-centred", "variance", "plate", "precision", "formula"
_MULTIPLIED = "gamma", "weibull", "beta", "negative binomial", "simplex"
"""Their first η must keep its sign, so the effect is on its log."""
_SLIGHT = *_MULTIPLIED, "poisson", "hundreds", "com-poisson", "binomial"
"""Their rows say much of an effect, or their nodes hold only a small one."""
_STANDARD = np.linspace(-6, 6, 241)


def is_grouped(seed):
    return seed >= FROM and seed // SETS % EVERY == 0


def _effect(form, count):
    """A row's effect, and the sd of all of them."""
    if form == "formula":  # Its own sd is reported as `u_group_sd`.
        return sp.linear("u", "0 + (1 | group)"), None
    group, scale = sp.covariate("group"), sp.param("spread", support=sp.constraints.positive)
    sd = scale ** {"variance": 0.5, "precision": -0.5}.get(form, 1)
    if form == "plate":
        with numpyro.plate("groups", count):
            return numpyro.sample("u", dist.Normal(0, sd))[group], sd
    if form == "centred":
        return sp.param("u", shape=count, prior=dist.Normal(0, sd))[group], sd
    return sd * sp.param("u", shape=count, prior=dist.Normal(0, 1))[group], sd


def _moved(m, name, eta, effect):
    return [eta[0] * m.exp(effect) if name in _MULTIPLIED else eta[0] + effect, *eta[1:]]


@sp.model
def grouped(design, form, count, unit):
    (family,), unit = design.families, jnp.asarray(unit)[0]
    x = sp.observed("x", support=family.support(design.bound))
    eta, (effect, sd) = list(family.spellings[design.spellings[0]]("")), _effect(form, count)
    scales = [unit**power for power in family.powers or [0] * len(eta)]
    moved = _moved(jnp, design.names[0], eta, effect)
    sp.factor("own", family.log_density(JAX, x / design.bound if family.bounded else x, moved))
    theta = [e / scale for e, scale in zip(eta, scales, strict=True)]
    own = 1 if design.names[0] in _MULTIPLIED else scales[0]
    sp.deterministic("theta", jnp.stack(theta + ([] if sd is None else [sd / own])))


@dataclass(frozen=True)
class GroupedCase:
    design: Design
    form: str
    rows: int
    units: np.ndarray
    truth: np.ndarray
    x: np.ndarray
    group: np.ndarray
    kind = "groups"

    @classmethod
    def of(cls, seed):
        shared, random = np.random.default_rng([seed // SETS, 2]), np.random.default_rng([seed, 3])
        name, form = shared.choice(list(FAMILIES)).item(), shared.choice(FORMS).item()
        family, engine = FAMILIES[name], "MLE" if shared.random() < 0.15 else "default"
        spelling, groups = int(shared.integers(len(family.spellings))), shared.choice([12, 30, 80])
        design = replace(Design.of(seed // SETS), engine=engine, names=[name], spellings=[spelling])
        design = replace(design, covariate=False, prior=False, field=False)
        group = random.permutation(np.r_[:groups, random.integers(groups, size=7 * groups)])
        units = 10 ** random.uniform(-8, 8, 1) if random.random() < 0.5 else np.ones(1)
        while True:
            eta = [random.uniform(*ends) for ends in family.ranges]
            sd = random.uniform(0.3, 1) * (0.25 if name in _SLIGHT else 1)
            mass = special.softmax(_log_mass(name, eta, random.normal(0, sd, groups)), 1)
            if (mass @ family.grid.ends).max() < LOST:
                break
        nodes = (mass[group].cumsum(1)[:, :-1] < random.random((len(group), 1))).sum(1)
        x = family.grid.near(nodes, random)
        case = cls(design, form, len(group), units, np.r_[eta, sd], x, group)
        return case, case.exact()

    def exact(self):
        """The effects are summed over a fine grid. A scale near zero has no error to compare."""
        (name,), (family,) = self.design.names, self.design.families
        members = np.eye(self.group.max() + 1)[self.group]

        def loss(theta):
            eta, effects = theta[:-1], theta[-1] * _STANDARD
            own = family.log_density(NUMPY, self.x, _moved(np, name, eta, effects[:, None]))
            own = own - special.logsumexp(_log_mass(name, eta, effects), 1)[:, None]
            return -special.logsumexp(own @ members - _STANDARD[:, None] ** 2 / 2, 0).sum()

        with np.errstate(all="ignore"):
            found = optimize.minimize(lambda theta: np.nan_to_num(loss(theta), nan=1e9), self.truth)
            hessian = np.nan_to_num(approx_hess(found.x, loss))
        converged = np.abs(found.jac).max() < 0.01 and np.linalg.eigvalsh(hessian)[0] > 1e-4
        errors = np.sqrt(np.diag(np.linalg.inv(hessian))) if converged else np.inf * self.truth
        estimate = np.r_[found.x[:-1], abs(found.x[-1])]
        errors[-1] *= estimate[-1] > 2 * errors[-1]
        kept = slice(-1 if self.form == "formula" else None)
        return Answer(estimate[kept], errors[kept], converged, 0.0)

    def is_proper(self, theta):
        return True

    def fit(self):
        (family,), design = self.design.families, self.design
        x = self.x * (design.bound if family.bounded else self.units[0] if family.powers else 1)
        model = grouped(design, self.form, int(self.group.max()) + 1, self.units)
        engine = sp.MLE() if design.engine == "MLE" else sp.DLE()
        return sp.fit(model, {"x": x, "group": self.group}, engine, draws=500, chains=2)


def _log_mass(name, eta, effects):
    """Effect × node."""
    family = FAMILIES[name]
    x, log_volume = family.grid.embed(*family.grid.free)
    return family.log_density(NUMPY, x, _moved(np, name, eta, effects[:, None])) + log_volume
