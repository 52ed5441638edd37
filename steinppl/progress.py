"""A progress bar for one fit, which names the stage that it is in."""

import contextlib
from collections.abc import Iterator
from contextvars import ContextVar
from typing import TYPE_CHECKING, Literal, get_args

from steinppl.runtime import progress_bar

if TYPE_CHECKING:
    from tqdm import tqdm

Stage = Literal[
    "reading the model",
    "searching",
    "selecting",
    "filling gaps",
    "learning features",
    "solving",
    "standard errors",
    "testing the fit",
    "checking",
    "drawing the posterior",
]
_STAGES: tuple[Stage, ...] = get_args(Stage)
_FORMAT = "{desc}{percentage:3.0f}%|{bar}| {elapsed}"
"""Stages differ too much in length for a rate or a time remaining to mean anything."""

_bar: ContextVar["tqdm | None"] = ContextVar("bar", default=None)


@contextlib.contextmanager
def showing_stages(progress: bool | None) -> Iterator[None]:
    """Show the stages of the work inside. A bar that nobody asked for is gone when that ends."""
    settings = {"bar_format": _FORMAT, "leave": bool(progress), "miniters": 0}
    with progress_bar(len(_STAGES), "Fitting: ", progress, **settings) as bar:
        token = _bar.set(bar)
        try:
            stage(_STAGES[0])
            yield
            bar.set_description_str("Fitted: ", refresh=False)
            bar.update(len(_STAGES) - bar.n)
        finally:
            _bar.reset(token)


def stage(name: Stage) -> None:
    """Say what the fit is doing now. A fit may skip a stage, or come back to one."""
    if (bar := _bar.get()) is not None and not bar.disable:
        bar.set_description_str(f"Fitting, {name}: ", refresh=False)
        drawn = bar.update(max(_STAGES.index(name) - bar.n, 0))
        if not drawn and bar.format_dict["elapsed"] >= bar.delay:
            bar.refresh()


def tick() -> None:
    """Keep the bar's clock running, in a stage that takes many steps."""
    if (bar := _bar.get()) is not None:
        bar.update(0)
