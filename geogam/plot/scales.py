"""Colour scales that suit what is mapped."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal, Self

import numpy as np
from matplotlib import colormaps, colors

from geogam.errors import GeogamError
from geogam.utils.arrays import Array

Meaning = Literal["amount", "error", "probability", "exceedance", "risk", "residual"]
_COLOURS = {"error": "plasma", "exceedance": "RdYlBu_r", "risk": "RdBu_r", "residual": "RdBu_r"}
_RARE = 0.1
"""Probabilities that are all below this would have one colour on a scale from 0 to 1."""


@dataclass
class Scale:
    colours: colors.Colormap
    norm: colors.Normalize

    @classmethod
    def suiting(cls, values: Array, meaning: Meaning, cmap: object, norm: object) -> Self:
        """`cmap` and `norm` are the user's, if they are not None."""
        values = values[np.isfinite(values)]
        if not isinstance(norm, colors.Normalize | None):
            raise GeogamError(f"norm={norm!r} must be matplotlib's, such as Normalize(0, 5).")
        if not isinstance(cmap, colors.Colormap | None) and str(cmap) not in colormaps:
            raise GeogamError(f"cmap={cmap!r} is not a matplotlib colour map, such as 'viridis'.")
        if not isinstance(cmap, colors.Colormap):
            cmap = colormaps[str(cmap or _COLOURS.get(meaning, "viridis"))]
        norm = _norm_for(values, meaning) if norm is None else norm
        norm.autoscale_None(values)
        return cls(cmap, norm)

    def overflow(self, values: Array) -> str:
        """At which ends some values lie beyond it, in matplotlib's word."""
        below, above = np.nanmin(values) < self.norm.vmin, np.nanmax(values) > self.norm.vmax
        return [["neither", "max"], ["min", "both"]][bool(below)][bool(above)]


def _norm_for(values: Array, meaning: Meaning) -> colors.Normalize:
    low, high = float(values.min()), float(values.max())
    if meaning == "exceedance" or (meaning == "probability" and high >= _RARE):
        return colors.Normalize(0, 1)
    if meaning == "residual":
        reach = min(max(-low, high), 1.3 * float(np.quantile(np.abs(values), 0.99))) or 1.0
        return colors.Normalize(-reach, reach)
    if meaning == "risk":  # a halving and a doubling are equally far from 1
        reach = float(np.clip(max(high, 1 / max(low, 1e-300)), 1.05, max(high, 10)))
        return colors.LogNorm(1 / reach, reach)
    if high - low <= 1e-9 * max(-low, high):
        return colors.Normalize(low - (abs(low) or 1) / 10, high + (abs(high) or 1) / 10)
    least, middle, most = np.quantile(values, [0.01, 0.5, 0.99])
    if low >= 0 and most > 8 * least and most - middle > 3 * (middle - least):
        # A few extreme cells, or a waste of near zeros, must not use up the colours.
        top = min(high, 3 * most)
        floor = np.clip(middle / 10, top / 1e5, top / 1e3)
        return colors.LogNorm(max(low, least / 3, floor), top)
    return colors.Normalize(low, high)
