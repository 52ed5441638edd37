"""The effect handler that runs a model once and notes what it declares."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

import jax.numpy as jnp
from numpyro.distributions import constraints
from numpyro.primitives import Messenger

from steinppl.errors import ModelError
from steinppl.language.statements import Declaration
from steinppl.runtime import Array

Role = Literal["observed", "covariate", "parameter", "factor", "deterministic", "normalizer"]
ShapeOf = Callable[[Role, str, Declaration], tuple[int, ...]]


@dataclass(frozen=True)
class Site:
    """One executed statement."""

    role: Role
    name: str
    value: Array
    declaration: Declaration = field(default_factory=Declaration)
    distribution: Any = None
    log_prior: Array = None


class Recorder(Messenger):
    """Gives each variable its value from `inputs`, or a placeholder if it is not there yet."""

    def __init__(self, inputs: Mapping[str, Array], shape_of: ShapeOf) -> None:
        super().__init__()
        self.inputs, self.shape_of = inputs, shape_of
        self.sites: list[Site] = []
        self.complete = True
        """False once a placeholder has been handed out."""

    def process_message(self, msg: dict[str, Any]) -> None:
        msg["stop"] = True  # Handlers around the call to `fit` are not part of the model.
        kind = msg["type"]
        # NumPyro's scopes join names with a slash, which netCDF does not allow.
        name = str(msg.get("name")).replace("/", ".")
        if kind in ("observed", "covariate"):
            declaration = msg["declaration"]
            msg["value"] = self._input(name, self.shape_of(kind, msg["name"], declaration))
            self._add(Site(kind, msg["name"], msg["value"], declaration))
        elif kind == "sample" and msg["is_observed"]:
            self._add(Site("factor", name, _log_prob(msg), distribution=msg["fn"]))
        elif kind == "sample" and msg["value"] is None:
            self._sample(name, msg)
        elif kind == "param" and msg["value"] is None:
            self._param(name, msg)
        elif kind == "deterministic":
            self._add(Site("deterministic", name, jnp.asarray(msg["value"], float)))
        elif kind == "log_normalizer":
            self.sites.append(Site("normalizer", name, jnp.sum(msg["value"])))
        elif kind in ("prng_key", "mutable", "control_flow"):
            raise ModelError(
                f"The model uses NumPyro's {kind} primitive. A model must be a fixed function of "
                "one row and the parameters: use plain JAX, and Python loops, in its place."
            )

    def _sample(self, name: str, msg: dict[str, Any]) -> None:
        prior = msg["fn"]
        declaration = msg["infer"].get("steinppl") or Declaration(prior.support)
        msg["value"] = self._input(name, tuple(prior.shape(msg["kwargs"]["sample_shape"])))
        if declaration.flat:
            self._add(Site("parameter", name, msg["value"], declaration))
        elif prior.support.is_discrete:
            raise ModelError(
                f"The parameter {name!r} has a discrete prior, and parameters must be continuous. "
                "Sum it out, or declare it with sp.observed if it is data."
            )
        else:
            self._add(Site("parameter", name, msg["value"], declaration, prior, _log_prob(msg)))

    def _param(self, name: str, msg: dict[str, Any]) -> None:
        init = msg["args"][0]
        if init is None or callable(init):
            raise ModelError(f"numpyro.param({name!r}) needs an array to start from. Use sp.param.")
        support = msg["kwargs"].get("constraint", constraints.real)
        msg["value"] = self._input(name, jnp.shape(init))
        self._add(Site("parameter", name, msg["value"], Declaration(support, init=init)))

    def _input(self, name: str, shape: tuple[int, ...]) -> Array:
        if name in self.inputs and self.inputs[name].shape == shape:
            return self.inputs[name]
        self.complete = False
        return jnp.ones(shape) * 1.0

    def _add(self, site: Site) -> None:
        for other in self.sites:
            # As in NumPyro, `sample("y", d, obs=y)` may carry the name of its data.
            if other.name == site.name and {other.role, site.role} != {"observed", "factor"}:
                raise ModelError(
                    f"The name {site.name!r} is used twice, by a {other.role} and by a "
                    f"{site.role} statement. Give each statement a name of its own."
                )
        self.sites.append(site)


def _log_prob(msg: dict[str, Any]) -> Array:
    log_prob = msg["fn"].log_prob(msg["value"])
    return jnp.sum(log_prob if msg["scale"] is None else msg["scale"] * log_prob)
