"""Other ways to an estimate: R's gmm::gel, the paper's method, NumPyro, scikit-learn."""

import shutil
import subprocess
import tempfile
from pathlib import Path

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
from scipy import optimize

from gallery.paper.models import PRECISION

GEL = """
suppressMessages(library(gmm))
x <- matrix(readBin(commandArgs(TRUE)[1], "double", 1e7), ncol = 5, byrow = TRUE)
precision <- diag(5); precision[1, -1] <- precision[-1, 1] <- c(-0.6, -0.2, -0.2, -0.2)
moments <- function(theta, x) {
  f <- tanh(x); slope <- 1 - f^2; score <- -x %*% precision
  score[, 4:5] <- score[, 4:5] + sweep(slope[, 4:5], 2, theta, "*")
  (score - 2 * f) * slope
}
input <- file("stdin", "r")
while (length(readLines(input, 1))) {
  start <- Sys.time(); fit <- gel(moments, x, c(0, 0), type = "EL")
  cat(as.numeric(Sys.time() - start, units = "secs"), sprintf("%.10f", coef(fit)), "\\n")
  flush(stdout())
}
"""


def has_gel():
    command = ["Rscript", "-e", "library(gmm)"]
    return (
        bool(shutil.which("Rscript"))
        and not subprocess.run(command, capture_output=True).returncode
    )


class Gel:
    """An R process that fits the tanh model to `x` whenever it is called, and times itself."""

    def __init__(self, x):
        self.folder = tempfile.TemporaryDirectory()
        script, data = (Path(self.folder.name, name) for name in ("gel.R", "x"))
        script.write_text(GEL)
        np.ascontiguousarray(x).tofile(data)
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        self.process = subprocess.Popen(["Rscript", script, data], **pipes)

    def __call__(self):
        print(file=self.process.stdin, flush=True)
        seconds, *estimate = map(float, self.process.stdout.readline().split())
        return seconds, np.array(estimate)

    def close(self):
        self.process.communicate()
        self.folder.cleanup()


def paper_method(x):
    """The Lagrangian dual in all of μ and θ, handed to SciPy's trust-constr."""
    slope, rows = 1 - np.tanh(x) ** 2, len(x)
    offset, tilt = (-x @ PRECISION - 2 * np.tanh(x)) * slope, slope[:, 3:] ** 2

    def features(theta):
        return offset + np.c_[np.zeros((rows, 3)), tilt * theta]

    def jacobian(v):
        return np.c_[features(v[rows:]).T, np.r_[np.zeros((3, 2)), np.diag(v[:rows] @ tilt)]]

    found = optimize.minimize(
        lambda v: np.sum(-np.log(-v[:rows]) - 1 - v[:rows]),
        np.r_[-np.ones(rows), 0, 0],
        method="trust-constr",
        jac=lambda v: np.r_[-1 / v[:rows] - 1, 0, 0],
        constraints=optimize.NonlinearConstraint(
            lambda v: v[:rows] @ features(v[rows:]), 0, 0, jacobian
        ),
    )
    return found.x[rows:]


def numpyro_gamma(x):
    """The posterior mean of a Gamma shape and rate, from 4 × 1,000 draws."""

    def model():
        flat = dist.ImproperUniform(dist.constraints.positive, (), ())
        numpyro.sample(
            "x", dist.Gamma(*(numpyro.sample(n, flat) for n in ("shape", "rate"))), obs=x
        )

    draws = _nuts(model)
    return np.array([draws[name].mean() for name in ("shape", "rate")])


def numpyro_poisson(y, z):
    """The posterior mean of a Poisson regression's coefficients, likewise."""

    def model():
        flat = dist.ImproperUniform(dist.constraints.real, (), z.shape[1:])
        numpyro.sample("y", dist.Poisson(jax.numpy.exp(z @ numpyro.sample("beta", flat))), obs=y)

    return np.asarray(_nuts(model)["beta"].mean(0))


def _nuts(model):
    settings = {"num_chains": 4, "chain_method": "sequential", "progress_bar": False}
    mcmc = numpyro.infer.MCMC(
        numpyro.infer.NUTS(model), num_warmup=1000, num_samples=1000, **settings
    )
    mcmc.run(jax.random.PRNGKey(0))
    return mcmc.get_samples()


def logistic_regression(penalty, **settings):
    """scikit-learn's, whose penalty is `alpha` from version 1.10, and 1 / `C` before that."""
    from sklearn.linear_model import LogisticRegression

    if "alpha" in LogisticRegression().get_params():
        return LogisticRegression(alpha=penalty, **settings)
    return LogisticRegression(C=1 / penalty if penalty else np.inf, **settings)


def logistic_lasso(penalty):
    """Version 1.10 retires liblinear, which would penalise the intercept unless it were scaled."""
    if "alpha" in logistic_regression(penalty).get_params():
        return logistic_regression(penalty, l1_ratio=1, solver="newton-cd-gram")
    settings = {"solver": "liblinear", "intercept_scaling": 10, "random_state": 0}
    return logistic_regression(penalty, l1_ratio=1, **settings)


def nodewise_logistic(x, **settings):
    """An Ising model's couplings of spins ±1, from each item's regression on the rest."""
    spins, slopes = 2.0 * x - 1, np.zeros((x.shape[1],) * 2)
    for item, others in enumerate(~np.eye(len(slopes), dtype=bool)):
        regression = logistic_regression(0.0, **settings)
        slopes[item, others] = regression.fit(spins[:, others], x[:, item]).coef_
    return (slopes + slopes.T)[np.triu_indices(len(slopes), 1)] / 4
