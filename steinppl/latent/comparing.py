"""A smaller model's marginal likelihood on a larger one's orbits, where the two can be compared."""

from dataclasses import replace

import numpy as np

from steinppl.data.latent import declared
from steinppl.data.problem import Problem
from steinppl.errors import FitError
from steinppl.estimate.record import Fit
from steinppl.latent.outer import Outer
from steinppl.latent.searching import ACCEPTED, CLOSELY, Found, marginal_on, with_tether
from steinppl.solve.quadratic import no_penalty
from steinppl.steps.fitting import climb
from steinppl.steps.likelihood import LongSteps


def loss_on_orbits_of(larger: Found, smaller: Problem, fit: Fit) -> float:
    """The least of the `smaller` model's F, or of its plain loss, searched for from its `fit`."""
    data, power = larger.steps.data, larger.position.outer.marginal.power
    data = replace(data, problem=smaller, z=smaller.table.z[0, data.first])
    steps = LongSteps(
        [replace(sweep, data=data) for sweep in larger.steps.sweeps], larger.steps.level
    )
    if fit.integrated and (latents := smaller.latents):
        point, standard = fit.integrated.outer.point, np.r_[fit.integrated.standard, 0.0]
        theta = np.asarray(declared(latents.hierarchy, point.theta[0], standard[:-1]))
        outer = Outer(
            latents, replace(marginal_on(latents, steps, theta, point), power=power), no_penalty
        )
        outer = with_tether(outer, point)
        end, gain, _ = outer.minimise(outer.at(point, standard), CLOSELY)
        if gain < ACCEPTED:
            return end.integral.value
    elif (found := climb(steps, fit.point)).converged[0]:
        return power * float(found.quadratic.value[0])
    raise FitError("The smaller model could not be fitted on the orbits of the larger.")
