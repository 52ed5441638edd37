"""Run a model under JAX until every one of its variables is an input of the trace."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jax.typing import ArrayLike
from numpyro.distributions import constraints

from steinppl.errors import DataError, FitError, ModelError
from steinppl.language.censored_distributions import CENSORED, INTERVAL, Subject
from steinppl.language.graph import Graph
from steinppl.language.isolation import explain_failure, failing_place, trace_afresh, trace_draft
from steinppl.language.model import Model
from steinppl.language.recorder import Recorder, Role, Shapes, Site
from steinppl.language.standardising import non_centred
from steinppl.language.structure import Bound
from steinppl.supports import classify, elementwise

INPUTS: tuple[Role, ...] = ("parameter", "observed", "covariate", "neighbor")
"""The roles of a graph's inputs, in their order there."""
_MOST_RUNS = 4
"""Two runs are enough for a model that declares the same variables each time."""

Inputs = dict[str, jax.ShapeDtypeStruct]


class Execution:
    """One run of a model, as a function whose outputs are all the traced values that it makes."""

    graph: Graph
    constants: tuple[jax.Array, ...]

    def __init__(
        self,
        model: Model,
        shapes: Shapes,
        integers: frozenset[str],
        subjects: Mapping[str, Subject],
        last: "Execution | None" = None,
    ) -> None:
        """The inputs are what the `last` run declared. A first run is on placeholders."""
        self.model, self.shapes, self.integers = model, shapes, integers
        self.subjects = subjects
        self.inputs: Inputs = last.declared if last else {}
        self.draft: core.Jaxpr | None = last.draft if last else None
        """The trace of the first run, if that succeeded."""
        self.error: Exception | None = None
        self._reset()
        try:
            if last:
                inputs = self.inputs.values()
                self.graph, self.constants = trace_afresh(self._outputs, inputs, self.draft)
            else:
                self.draft = trace_draft(self._outputs, ())
        except (ModelError, DataError, FitError):
            raise
        except Exception as error:  # The user's code can fail in any way.
            self.error = error

    def _reset(self) -> None:
        self.recorder = Recorder({}, self.shapes, self.integers, self.subjects)
        self.outputs: list[jax.Array] = []
        self.found: dict[tuple[str, str], Any] = {}
        """Which outputs hold what, by the kind of thing and the name of its statement."""

    def sites(self, *roles: Role) -> list[Site]:
        return [site for role in roles for site in self.recorder.sites if site.role == role]

    @property
    def declared(self) -> Inputs:
        return {
            site.name: jax.ShapeDtypeStruct(site.value.shape, site.value.dtype)
            for site in self.sites(*INPUTS)
        }

    def _outputs(self, *inputs: jax.Array) -> list[jax.Array]:
        self._reset()
        self.recorder.inputs = dict(zip(self.inputs, inputs, strict=True))
        self.model._run(self.recorder)
        for site in self.sites("factor", "parameter"):
            if site.term is not None:
                self.found["term", site.name] = self._emit(site.term.log_density)
        self.deterministics = tuple(self._emit(s.value) for s in self.sites("deterministic"))
        self.normalizer = tuple(self._emit(site.value) for site in self.sites("normalizer"))
        for site in self.sites("observed"):
            kind, *bounds = classify(site.name, site.declaration.support)
            self.found["bounds", site.name] = kind, *(self._bound(site, b) for b in bounds)
        for site in self.sites("parameter"):
            self.found["support", site.name] = self._defer(site.declaration.support)
            self.found["init", site.name] = self._defer(site.declaration.init)
            self.found["non-centred", site.name] = self._non_centred(site)
        for site in self.sites("factor", "parameter"):
            if site.term is not None:
                self.found["domain", site.name] = self._defer(site.term.distribution.support)[2]
                self.found["masks", site.name] = self._defer(site.term.masks)[2]
                self.found["arguments", site.name] = self._validity(site)
                self.found["ends", site.name] = tuple(map(self._emit, site.term.ends))
                if isinstance(site.term.distribution, CENSORED) and not site.term.masks:
                    self.found["value", site.name] = self._emit(site.value)
        return self.outputs

    def _emit(self, value: jax.Array) -> int:
        self.outputs.append(value)
        return len(self.outputs) - 1

    def _defer(self, tree: object) -> tuple[list[object], jax.tree_util.PyTreeDef, tuple[int, ...]]:
        """A tree's leaves (None where traced), its structure, and the traced leaves' outputs."""
        leaves, shape = jax.tree.flatten(tree)
        outputs = tuple(self._emit(leaf) for leaf in leaves if isinstance(leaf, jax.core.Tracer))
        return [None if isinstance(v, jax.core.Tracer) else v for v in leaves], shape, outputs

    def _bound(self, site: Site, bound: ArrayLike | None) -> Bound:
        if bound is None:
            return None
        try:
            if isinstance(bound, jax.core.Tracer):
                return self._emit(jnp.broadcast_to(bound, site.value.shape).astype(float))
            return tuple(np.broadcast_to(np.asarray(bound, float), site.value.shape).flat)
        except ValueError:
            raise ModelError(
                f"The bounds of {site.name!r} have shape {np.shape(bound)}, and one row's value "
                f"has shape {site.value.shape}. Make a bound that differs by row a covariate."
            ) from None

    def _non_centred(self, site: Site) -> tuple[int, int | None] | None:
        """The outputs of a parameter's `NonCentred` form, if it has one and may be latent."""
        declared, own = site.declaration, elementwise(site.declaration.support)
        if declared.latent is False or not (site.term or declared.latent):
            return None
        if site.term is None:
            return (self._emit(site.value), None) if own is constraints.real else None
        prior = site.term.distribution
        # A narrower support cuts the prior off, and a mask or a scale changes it.
        changed = type(own) is not type(elementwise(prior.support))
        if changed or site.term.masks or site.term.scaled:
            return None
        if (form := non_centred(prior, site.value)) is None:
            return None
        return self._emit(form.value), None if form.excess is None else self._emit(form.excess)

    def _validity(self, site: Site) -> list[tuple[int, str]]:
        """For each traced argument of a distribution, the output that says whether it is valid.

        NumPyro validates only arguments whose values it can see, which traced ones are not.
        """
        if site.term is None or site.term.masks:
            return []
        distribution, found = site.term.distribution, []
        for name, value in distribution.get_args().items():
            allowed = distribution.arg_constraints[name]
            free = constraints.is_dependent(allowed) or elementwise(allowed) is constraints.real
            if isinstance(value, jax.core.Tracer) and not free:
                what = f"`{name}` of the {type(distribution).__name__} at {site.name!r}"
                found.append((self._emit(jnp.all(allowed(value))), what))
        return found


def run_model(model: Model, shapes: Shapes) -> Execution:
    """Trace a model."""
    run = _run_until_complete(model, shapes, {})
    found = {site.name: _subject(run, site) for site in run.sites("factor")}
    subjects = {name: subject for name, subject in found.items() if subject}
    return _run_until_complete(model, shapes, subjects) if subjects else run


def _subject(run: Execution, statement: Site) -> Subject | None:
    """The observed variable that a censored distribution reads, as made-up values show."""
    if statement.term is None or (output := run.found.get(("value", statement.name))) is None:
        return None
    interval, random = isinstance(statement.term.distribution, INTERVAL), np.random.default_rng(0)
    made_up = {k: random.uniform(1, 1000, v.shape).astype(v.dtype) for k, v in run.inputs.items()}
    (value,) = run.graph.run((output,), [*run.constants, *made_up.values()])
    whole, lower, upper = (
        [site.name for site in run.sites("observed") if np.array_equal(made_up[site.name], each)]
        for each in (value, np.atleast_1d(value)[..., 0], np.atleast_1d(value)[..., -1])
    )
    if whole:
        return Subject(whole[0], paired=interval)
    return Subject(lower[0], others=frozenset(upper) - {lower[0]}) if interval and lower else None


def _run_until_complete(model: Model, shapes: Shapes, subjects: Mapping[str, Subject]) -> Execution:
    def draft(integers: frozenset[str]) -> Execution:
        run = Execution(model, shapes, integers, subjects)
        return draft(integers) if run.recorder.outdated else run

    # Declarations are known only once the model has run, so the first runs are on placeholders.
    # No computation is kept of them, so they may use JAX's caches.
    run = _with_integers(draft, shapes.whole)
    for name, dims, lengths in run.recorder.lengths:
        if None in lengths:
            raise ModelError(
                f"The dimension {dims[lengths.index(None)]!r} of {name!r} has no known length. "
                "Give its labels in `coords`, or name it in the `dims` or the sp.categorical of a "
                "variable in the data. A parameter can be given a `shape` instead."
            ) from run.error
    for _ in range(_MOST_RUNS):
        run = Execution(model, shapes, run.integers, subjects, run)
        if run.error:
            rows = [f"{s.name} {s.value.shape}" for s in run.sites("observed", "covariate")]
            raise explain_failure(f"The model {model._name}", run.error, ", ".join(rows))
        if run.recorder.complete and list(run.declared.items()) == list(run.inputs.items()):
            return run
    raise ModelError(f"The model {model._name} declares different variables each time it runs.")


def _with_integers(
    attempt: Callable[[frozenset[str]], Execution], whole: Callable[[str], bool]
) -> Execution:
    """The run that gets furthest, with as few variables as possible made integers.

    An index must be an integer. Any other variable stays a float, since integers overflow, and
    2 ** -1 is not a half among them.
    """
    run = attempt(frozenset())
    while run.error:
        names = [s.name for s in run.sites("observed") if s.declaration.support.is_discrete]
        names += [s.name for s in run.sites("covariate") if whole(s.name)]
        names = [name for name in names if name not in run.recorder.integers]
        # One variable is usually enough, but an index such as `3 * row + column` needs several.
        choices = [{name} for name in names] + [set(names)] * (len(names) > 1)
        others = (attempt(run.integers | choice) for choice in choices)
        further = next((other for other in others if _fails_later(other, run)), None)
        if further is None:
            return run
        run = further
    for name in sorted(run.integers) if len(run.integers) > 1 else ():
        fewer = attempt(run.integers - {name})
        run = run if fewer.error else fewer
    return run


def _fails_later(new: Execution, old: Execution) -> bool:
    """Whether a run succeeds, or fails somewhere else and after at least as many statements."""
    moved = failing_place(new.error) != failing_place(old.error)
    return new.error is None or (moved and len(new.recorder.sites) >= len(old.recorder.sites))
