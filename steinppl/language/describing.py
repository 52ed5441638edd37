"""From a run of a model to a checked `Description`."""

import functools
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np
from numpyro.distributions import Unit, constraints

from steinppl.arrays import HostTheta, Vector
from steinppl.errors import DataError, ModelError
from steinppl.language.censored_distributions import CENSORED, Ends
from steinppl.language.censoring import Censoring
from steinppl.language.description import Description
from steinppl.language.model import Model
from steinppl.language.pairs import Pairs
from steinppl.language.parameters import Parameter, Parameters
from steinppl.language.recorder import Role, Shapes, Site, Term
from steinppl.language.structure import Bound, Outputs, Standardised, Structure, Variable, shared
from steinppl.language.tracing import INPUTS, Execution, run_model
from steinppl.supports import elementwise
from steinppl.supports.categories import Categorical

_ROWS: tuple[Role, ...] = ("observed", "covariate", "neighbor")
_MOVING = "A support that moves with a parameter breaks Stein's identity: use fixed bounds."


@dataclass(frozen=True)
class Traced:
    """A description, and what the model says that compiled code does not depend on."""

    description: Description
    name: str
    init: HostTheta
    """The user's starting values, flat, with NaN where there is none."""
    dims: Mapping[str, tuple[str, ...]]
    levels: Mapping[str, str]
    """For each categorical variable, the dimension of its levels."""
    order: tuple[str, ...]
    """Parameters and deterministics in the order declared."""
    term_shapes: Mapping[str, tuple[int, ...]]
    """The shape of each factor that depends on an observed variable, before it is summed."""
    whole: Callable[[str], bool]
    """Whether a covariate holds only whole numbers."""
    censoring: Mapping[str, Censoring | Ends]
    """For each observed variable that may be censored, how its range is found."""
    pairs: Pairs | None = None
    """The factors that read a neighbour. The `description` has them only once it has slots."""

    @property
    def structure(self) -> Structure:
        return self.description.structure

    def with_parameters(self, parameters: Parameters, init: HostTheta) -> "Traced":
        """The same model, with its parameters laid out in another way."""
        structure = shared(replace(self.structure, parameters=parameters))
        return replace(self, description=replace(self.description, structure=structure), init=init)


def trace(model: Model, shapes: Shapes) -> Traced:
    """Describe a model."""
    if not isinstance(model, Model):
        raise ModelError(
            f"Expected a model, but got {model!r}. Decorate the function with @sp.model."
        )
    run = run_model(model, shapes)
    needed: dict[Role, str] = {"observed": "observed", "parameter": "param", "factor": "factor"}
    for role, statement in needed.items():
        if not run.sites(role):
            noun = "observed variable" if role == "observed" else role
            raise ModelError(
                f"The model {model._name} has no {noun}. Declare one with sp.{statement}."
            )
    observed = tuple(_observed(run, site) for site in run.sites("observed"))
    outputs, factors = _sort_outputs(run)
    members, init = zip(*(_parameter(run, site) for site in run.sites("parameter")), strict=True)
    structure = Structure(
        run.graph,
        Parameters(members),
        observed,
        tuple(Variable(s.name, s.value.shape, levels=_levels(s)) for s in run.sites("covariate")),
        tuple(Variable(site.name, site.value.shape) for site in run.sites("deterministic")),
        tuple(factors),
        outputs,
    )
    pairs = _pairs(run, structure)
    return Traced(
        pairs.site if pairs else Description(shared(structure), run.constants),
        model._name,
        np.concatenate(init),
        {s.name: _dims(s) for s in run.recorder.sites if s.declaration.dims is not None},
        {s.name: s.declaration.support.dimension(s.name) for s in run.sites(*_ROWS) if _levels(s)},
        tuple(s.name for s in run.recorder.sites if s.role in ("parameter", "deterministic")),
        {k: t.shape for k, t in factors.items() if run.found["term", k] in outputs.kernel},
        shapes.whole,
        _censoring(run, structure),
        pairs,
    )


def _censoring(run: Execution, structure: Structure) -> dict[str, Censoring | Ends]:
    declared = {site.name: site.declaration.censored for site in run.sites("observed")}
    found: dict[str, Censoring | Ends] = {name: each for name, each in declared.items() if each}
    ends = {output for name in run.subjects for output in run.found["ends", name]}
    for statement, subject in run.subjects.items():
        if subject.name in found:
            raise ModelError(f"The variable {subject.name!r} is censored twice. Keep one of them.")
        own, remedy = run.found["ends", statement], "It must follow from the data alone."
        _forbid(run, f"The censoring at {statement!r}", own, ("parameter",), remedy)
        rest = tuple(k for k in range(len(run.outputs)) if k not in ends)
        read, flags, used = (frozenset(_reads(run, k, "covariate")) for k in (own, own[2:], rest))
        found[subject.name] = Ends(own, subject.paired, flags, read - used)
    for variable in (v for v in structure.observed if v.name in found):
        if variable.levels or (variable.kind and (variable.kind.vector or variable.kind.periodic)):
            raise ModelError(
                f"The values of {variable.name!r} have no order, so they cannot be censored. Make "
                'the unknown ones NaN, and use missing="impute".'
            )
    return found


def _pairs(run: Execution, structure: Structure) -> Pairs | None:
    """Sort the outputs that read a neighbour by their graph."""
    declared = {site.name: site.declaration for site in run.sites("neighbor")}
    if not declared:
        return None
    if structure.outputs.normalizer:
        raise ModelError(
            "sp.log_normalizer states one row's normaliser, and a model with sp.neighbor has only "
            "one, for the whole field. Remove it: sp.MLE() and sp.NUTS() simulate that."
        )
    names = dict(zip(structure.outputs.factors, structure.factor_names, strict=True))
    outputs: dict[str, tuple[int, ...]] = {}
    for output in range(len(run.outputs)):
        graphs = {str(declared[name].graph) for name in _reads(run, (output,), "neighbor")}
        if len(graphs) > 1:
            raise ModelError(
                f"The factor {names.get(output)!r} reads neighbours in {sorted(graphs)}. "
                "A factor is summed over the edges of one graph: write a factor for each."
            )
        outputs |= {graph: (*outputs.get(graph, ()), output) for graph in graphs}
    for name in sorted(declared.keys() - _reads(run, structure.outputs.kernel, "neighbor")):
        raise ModelError(
            f"No factor of an observed variable depends on {name}. Use it in one, or remove it."
        )
    neighbours = tuple((str(each.of), str(each.graph)) for each in declared.values())
    return Pairs(run.graph, run.constants, structure, neighbours, outputs)


def _observed_in(run: Execution, outputs: tuple[int, ...]) -> set[str]:
    """The observed variables that some outputs read, at the row or at a neighbour."""
    across, own = _reads(run, outputs, "neighbor"), {site.name for site in run.sites("observed")}
    others = {site.declaration.of for site in run.sites("neighbor") if site.name in across}
    return own & {*others, *_reads(run, outputs, "observed")}


def _reads(run: Execution, outputs: tuple[int, ...], *roles: Role) -> list[str]:
    """The names, among those of these roles, that some outputs depend on."""
    flags = run.graph.prune(outputs)[1][len(run.constants) :] if outputs else ()
    pairs = zip(run.sites(*INPUTS), flags, strict=False)
    return [site.name for site, flag in pairs if flag and site.role in roles]


def _forbid(
    run: Execution, what: str, outputs: tuple[int, ...], roles: tuple[Role, ...], remedy: str
) -> None:
    if found := _reads(run, outputs, *roles):
        kind = "the parameter" if found[0] in _reads(run, outputs, "parameter") else "the variable"
        raise ModelError(f"{what} depends on {kind} {found[0]!r}. {remedy}")


def _fixed_values(run: Execution, outputs: tuple[int, ...]) -> list[np.ndarray]:
    """Outputs that depend on no variable. `jnp.array([0, 1])` is traced, though it is fixed."""
    inputs = [*run.constants, *[None] * len(run.sites(*INPUTS))]
    return [np.asarray(value) for value in run.graph.run(outputs, inputs)] if outputs else []


def _sort_outputs(run: Execution) -> tuple[Outputs, dict[str, Term]]:
    """Tell the factors of a row's density from the priors, and return the factors by name."""
    factors, kernel, priors, arguments, masked = {}, [], [], [], False
    for site in run.sites("factor", "parameter"):
        if site.term is None:
            continue
        output = run.found["term", site.name]
        reads = functools.partial(_reads, run, (output,))
        arguments += run.found["arguments", site.name]
        if site.role == "parameter":
            remedy = "Parameters are shared by all rows: use sp.factor."
            _forbid(run, f"The prior of {site.name!r}", (output,), _ROWS, remedy)
            priors.append(output)
        elif _observed_in(run, (output,)):
            _check_term(run, site, site.term)
            factors[site.name] = site.term
            kernel.append(output)
            masked |= bool(site.term.masks)
        elif site.term.absorbable or not reads("parameter"):
            factors[site.name] = site.term
        else:
            # NumPyro counts such a statement once, as it does a prior.
            remedy = "A covariate has no distribution: declare it with sp.observed to model it."
            _forbid(run, f"The statement {site.name!r}", (output,), _ROWS, remedy)
            priors.append(output)
    for site, output in zip(run.sites("deterministic"), run.deterministics, strict=True):
        remedy = "Only functions of the parameters are reported: keep it as a plain variable."
        _forbid(run, f"The deterministic {site.name!r}", (output,), _ROWS, remedy)
    remedy = "Move that term to sp.factor."
    _forbid(run, "The log normaliser", run.normalizer, ("observed",), remedy)
    for site in run.sites("observed"):
        if site.name not in _observed_in(run, tuple(kernel)):
            raise ModelError(
                f"No factor depends on the observed variable {site.name!r}. Use it in a "
                "factor, or remove it."
            )
    outputs = Outputs(
        tuple(run.found["term", name] for name in factors),
        tuple(kernel),
        tuple(priors),
        run.deterministics,
        run.normalizer,
        tuple(arguments),
        masked,
        tuple(name for name, term in factors.items() if isinstance(term.distribution, CENSORED)),
        tuple(_standardised(run)),
    )
    return outputs, factors


def _standardised(run: Execution) -> Iterator[Standardised]:
    for site in run.sites("parameter"):
        declared = bool(site.declaration.latent)
        if form := run.found["non-centred", site.name]:
            (value, excess), prior = form, run.found.get(("term", site.name))
            yield Standardised(site.name, value, excess, prior, declared)
        elif declared:
            raise ModelError(
                f"The parameter {site.name!r} cannot be integrated out with this prior and "
                "support. Give it a Gaussian prior and transform it, or use sp.NUTS()."
            )


def _check_term(run: Execution, site: Site, term: Term) -> None:
    """Refuse a term of a row's density that would not mean what it means in NumPyro.

    NumPyro takes each term to be normalised already. Here their product is normalised again, so
    counting a term twice makes a narrower density, and not two observations.
    """
    subject = f"The statement {site.name!r}"
    if term.repetition:
        raise ModelError(
            f"{subject} is repeated by {term.repetition} but has only one row's value. A model "
            "describes one row: remove the plate or the expansion over the rows."
        )
    if term.scaled:
        raise ModelError(
            f"{subject} is under numpyro.handlers.scale, which would raise the density to a power "
            "and normalise it again. To weight rows, give `weights=` to sp.fit. If a power is "
            "meant, multiply the value of an sp.factor by it."
        )
    _forbid(
        run,
        f"The support of the distribution at {site.name!r}",
        run.found["domain", site.name],
        ("parameter",),
        _MOVING,
    )
    others = [other for other in run.sites("factor") if other is not site]
    rest = tuple(run.found["term", other.name] for other in others)
    for name in _reads(run, run.found["masks", site.name], "observed"):
        if name not in _reads(run, rest, "observed"):
            raise ModelError(
                f"{subject} is masked by the value of {name!r}, and nothing else gives that a "
                "density. A mask cannot leave rows out: drop them, and declare the support left."
            )
    for data in run.sites("observed"):
        if data.value is site.value and not isinstance(term.distribution, Unit):
            _check_support(data, site.name, elementwise(term.distribution.support))


def _check_support(data: Site, statement: str, own: constraints.Constraint) -> None:
    """Refuse a distribution whose support has no volume in the declared one."""
    declared = elementwise(data.declaration.support)
    thin = own.is_discrete or own is constraints.simplex or own is constraints.sphere
    if thin and not declared.is_discrete and declared is not own:
        raise ModelError(
            f"The distribution at {statement!r} has the support {own!r}, but {data.name!r} is "
            f"declared with the support {declared!r}. Give sp.observed the distribution's support."
        )


def _levels(site: Site) -> int:
    support = site.declaration.support
    return support.count if isinstance(support, Categorical) else 0


def _observed(run: Execution, site: Site) -> Variable:
    if _levels(site) == 1:
        raise DataError(
            f"The categorical variable {site.name!r} has only one level, so there is nothing to "
            "fit. Remove it, or give all of its levels in `coords`."
        )
    kind, *bounds = run.found["bounds", site.name]
    lower, upper = (_bound(run, site.name, bound) for bound in bounds)
    shape = site.value.shape
    if kind.vector and (not shape or shape[-1] < 2):
        raise ModelError(
            f"The observed variable {site.name!r} has shape {shape} in each row, but its support "
            "needs a vector of two or more entries. Give an array of rows × entries, or "
            "declare `shape` to simulate."
        )
    if isinstance(lower, tuple) and isinstance(upper, tuple) and any(np.less_equal(upper, lower)):
        raise ModelError(f"The support of {site.name!r} needs its lower bound below its upper one.")
    return Variable(site.name, shape, kind, lower, upper, _levels(site))


def _bound(run: Execution, name: str, bound: Bound) -> Bound:
    """A bound that stays an output of the graph only if it depends on a covariate."""
    if isinstance(bound, int):
        _forbid(run, f"The support of {name!r}", (bound,), ("parameter",), _MOVING)
        _forbid(
            run, f"The support of {name!r}", (bound,), ("observed", "neighbor"), "Use fixed bounds."
        )
        if _reads(run, (bound,), "covariate"):
            return bound
        bound = tuple(_fixed_values(run, (bound,))[0].flat)
    if bound is None or np.isinf(bound).all():
        return None
    if not np.isfinite(bound).all():
        raise ModelError(
            f"The bounds of {name!r} must be finite for all its entries or for none. Declare "
            "unlike entries separately."
        )
    return tuple(map(float, bound))


def _parameter(run: Execution, site: Site) -> tuple[Parameter, Vector]:
    """A parameter, and its starting values."""

    def fixed(what: str) -> Any:
        leaves, shape, outputs = run.found[what, site.name]
        _forbid(run, f"The {what} of {site.name!r}", outputs, INPUTS, "Use fixed numbers.")
        values = iter(_fixed_values(run, outputs))
        leaves = [next(values) if leaf is None else leaf for leaf in leaves]
        return shape.unflatten([np.asarray(v) if isinstance(v, jax.Array) else v for v in leaves])

    member, init = Parameter.declare(site.name, site.value.shape, fixed("support")), fixed("init")
    absent = np.broadcast_to(np.nan, member.size)
    return member, absent if init is None else member.check(init, "init", interior=True)


def _dims(site: Site) -> tuple[str, ...]:
    dims = site.declaration.dims or ()
    if len(dims) != site.value.ndim:
        raise ModelError(
            f"{site.name!r} has shape {site.value.shape}, but its dims are {dims}. Give one name "
            "for each dimension, leaving out the rows."
        )
    return dims
