"""Libraries that many models never need, and that are imported only when a name is asked of them.

SciPy does this itself, for code that writes `scipy.stats.norm` after a plain `import scipy`.
"""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING


class _Later:
    def __init__(self, name: str) -> None:
        self._name = name

    def __getattr__(self, attribute: str) -> object:
        if attribute.startswith("_"):  # tools that inspect modules ask for such names
            raise AttributeError(attribute)
        return getattr(importlib.import_module(self._name), attribute)


if TYPE_CHECKING:
    import formulaic
    import narwhals as nw
else:
    formulaic, nw = _Later("formulaic"), _Later("narwhals")

__all__ = ["formulaic", "nw"]
