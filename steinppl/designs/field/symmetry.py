"""Whether a field's pair factors suit the directions of its edges."""

import numpy as np

from steinppl.arrays import Matrix
from steinppl.data.evaluate import evaluate
from steinppl.designs.field.edges import describe_graph
from steinppl.designs.field.joint import Field
from steinppl.errors import ModelError, warn
from steinppl.estimate.record import SAMPLE_ROWS
from steinppl.language.points import from_free, nudged
from steinppl.precision import RESIDUAL


def require_symmetry(field: Field, z: Matrix) -> None:
    """A pair factor must not depend on an order that the edges lack, or have by accident."""
    site, random = field.pairs.site, np.random.default_rng(0)
    origin = from_free(site.parameters, np.zeros((1, site.parameters.free)))
    theta = nudged(site.parameters, origin).theta
    for (name, edges), each in zip(field.graphs.items(), field.interactions, strict=True):
        if edges.directed and edges.meant:
            continue
        ends = z[edges.ends[random.integers(len(edges.ends), size=SAMPLE_ROWS)].T]
        space = site.space(ends)
        free = random.normal(size=(*ends.shape[:2], len(space.axes)))
        whole = np.clip(np.round(2 * free), *space.axis_limits())
        x = space.embed(np.where(np.equal(space.axes, "integer"), whole, free))[0]
        rows = each.covariates(ends, np.ones(ends.shape[:2]), x[::-1], ends[::-1])
        one, other = evaluate(each.model, theta, x, np.asarray(rows))
        if not np.all(np.isclose(one, other, RESIDUAL, RESIDUAL) | np.isnan(one + other)):
            outputs = zip(site.structure.factor_names, site.structure.outputs.factors, strict=True)
            names = [repr(n) for n, output in outputs if output in field.pairs.outputs[name]]
            found = (
                f"pair factor ({', '.join(names)}) is not symmetric: it changes when a row and its "
                "neighbour change places. Move any term of one site to a factor of its own, or add "
                "the same term with the two swapped. If the direction is meant, give a "
                "networkx.DiGraph."
            )
            if not edges.directed:
                raise ModelError(f"{describe_graph(name)} is undirected, but its {found}")
            warn(f"{describe_graph(name)} is read as (row, neighbour), and its {found}")
