"""Show a figure once in Jupyter."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def shown_once(figure: Figure) -> Figure:
    """The inline backend shows every open figure at the end of a cell, and Jupyter also shows the
    cell's value. A figure that has been shown as a value is therefore closed; it can still be
    changed, saved and shown again.
    """
    figure._repr_mimebundle_ = partial(_close_if_inline, figure)  # type: ignore[attr-defined]
    return figure


def _close_if_inline(figure: Figure, **_: object) -> None:
    from matplotlib import get_backend, pyplot

    if get_backend().endswith("inline"):
        pyplot.close(figure)
