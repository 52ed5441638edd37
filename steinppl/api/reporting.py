"""What `predict`, `effects` and `residuals` share: a fit that is opened, to take expectations."""

import contextlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from steinppl.api.inputs import whole_number
from steinppl.api.new_rows import NewRows, other_rows, own_rows
from steinppl.api.parameters import parameter_values
from steinppl.arrays import Mask, Matrix
from steinppl.checks.growth import grows
from steinppl.data.processes import Data
from steinppl.errors import FitError
from steinppl.language.model import Model
from steinppl.language.statements import stored_name
from steinppl.reports.expectations import Expectations, ExpectedValues
from steinppl.reports.new_groups import NewGroups
from steinppl.reports.quantity import Quantity
from steinppl.reports.rules import Rules
from steinppl.reports.uncertainty import Uncertainty
from steinppl.results.container import AnyResult
from steinppl.runtime import progress_bar

_DRAWS = 1000
"""The posterior draws that are read, which put the end of an interval within 0.1 sd."""
_FEWER_DRAWS, _MANY_ROWS = 400, 1000
"""The same if there are so many rows, or a new group, to read at each draw."""
_DRAWS_PER_PASS = 4
"""Reading the density at so many draws costs about as much as one rule does otherwise."""


@dataclass(frozen=True)
class OpenFit:
    model: Model
    result: AnyResult
    own: NewRows
    rows: NewRows
    """Those that are asked about."""
    uncertainty: Uncertainty

    @classmethod
    def of(
        cls,
        model: Model,
        result: AnyResult,
        data: Data | None,
        seen: bool = False,
        repeated: bool = False,
    ) -> "OpenFit":
        """`seen` asks for the data's observed values, and `repeated` says they are read often."""
        own = own_rows(model, result)
        problem, source = own.problem, own.source
        theta = parameter_values(problem.traced, result, source, problem.labels)
        rows = own if data is None else other_rows(model, result, own, data, seen)
        draws = (
            _FEWER_DRAWS if repeated or rows.new_groups or len(rows.gaps) > _MANY_ROWS else _DRAWS
        )
        names = [stored_name(member.name) for member in problem.model.parameters.members]
        return cls(model, result, own, rows, Uncertainty.of(result, names, draws).around(theta))

    @contextlib.contextmanager
    def rules(self, title: str, seed: int, progress: bool | None) -> Iterator[Rules]:
        generator, draws = (
            np.random.default_rng(whole_number("seed", seed, 0)),
            self.uncertainty.draws,
        )
        passes = 1.0 if draws is None else max(len(draws) / _DRAWS_PER_PASS, 1.0)
        with progress_bar(0, title, progress, unit=" rows", leave=bool(progress)) as bar:
            yield Rules(self.own.problem.free, generator, bar.update, passes=passes)

    def expectations(
        self, quantity: Quantity, rules: Rules, given_rest: bool = False
    ) -> Expectations:
        problem = self.own.problem
        alone = not (given_rest or problem.design.together(problem))
        if alone and (names := grows(problem, self.uncertainty.centre)):
            raise FitError(
                f"The fitted density has no normaliser, as it grows without end along {names}. So "
                'a value has an expectation only with given="rest".'
            )
        return Expectations(
            quantity,
            self.uncertainty,
            replace(rules, smooth=quantity.smooth, every_count=not quantity.smooth),
        )

    def pieces(
        self,
        expectations: Expectations,
        rows: NewRows,
        gaps: Mask | None = None,
        others: Sequence[Matrix] = (),
    ) -> Iterator[ExpectedValues]:
        draws = self.uncertainty.draws
        new = NewGroups(self.own.problem, self.uncertainty.centre if draws is None else draws[0])
        return new.pieces(expectations, rows.problem, rows.new_groups, gaps, others)
