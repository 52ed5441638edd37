"""Choose how to compute log Z."""

from collections.abc import Callable, Sequence
from typing import TypeVar

from steinppl.data.problem import Problem
from steinppl.errors import ModelError
from steinppl.likelihood.declared import Declared
from steinppl.likelihood.importance import Importance
from steinppl.likelihood.normalizer import Inaccurate, Method
from steinppl.likelihood.quadrature import Quadrature

T = TypeVar("T")
METHODS = ("auto", "declared", "quadrature", "summation", "importance")


def check_method(choice: str) -> None:
    if choice not in METHODS:
        raise ModelError(f"The normalizer is {choice!r}. Choose from {', '.join(METHODS)}.")


def methods(problem: Problem, choice: str, target: float) -> list[Method]:
    """The methods to try, best first. `target` is the error in the log likelihood to aim for."""
    declared, numerical = bool(problem.structure.outputs.normalizer), Quadrature(problem, target)
    if choice == "declared" and not declared:
        raise ModelError("The model declares no normaliser. Add sp.log_normalizer to it.")
    if declared and choice in ("auto", "declared"):
        return [Declared(problem, target)]
    if choice in ("quadrature", "summation"):
        if not numerical.affordable:
            raise Inaccurate(f"{len(numerical.grid.kinds)} dimensions are too many for {choice}")
        return [numerical]
    importance = Importance(problem, target)
    if choice == "auto" and numerical.affordable:
        return [numerical, importance]
    importance.affordable_size()
    return [importance]


def first_accurate(choices: Sequence[Method], attempt: Callable[[Method], T]) -> T:
    """The result of `attempt` with the first method that does not turn out `Inaccurate`."""
    for method in choices[:-1]:
        try:
            return attempt(method)
        except Inaccurate:
            continue
    return attempt(choices[-1])
