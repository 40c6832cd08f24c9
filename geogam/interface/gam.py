"""The class that joins the groups of methods."""

from __future__ import annotations

import os

from geogam.interface.plot_methods import PlotMethods
from geogam.interface.prediction_methods import PredictionMethods
from geogam.interface.term_methods import TermMethods
from geogam.storage import archive


class GAM(PredictionMethods, TermMethods, PlotMethods):
    """A fitted model, as `gam`, `bam` and `load` return it.

    Methods that take a `term` accept its label, such as "s(x)" or "sd:bps(lon,lat)", in any
    spacing.

    Examples
    --------
    >>> from geogam import datasets, gam
    >>> gam("value ~ rooms", datasets.boston().data)
    GAM('value ~ rooms', Gaussian(link='identity'), n=506, edf=2.00)
    """

    def __repr__(self) -> str:
        state = "" if self.converged else ", not converged"
        return (
            f"GAM({self.formula!r}, {self.family!r}, n={self.nobs}, "
            f"edf={self.edf_total:.2f}{state})"
        )

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit to a file that `geogam.load` reads.

        The file holds the columns that the model used, so share it only where the data may go.

        Parameters
        ----------
        path : str or path

        Examples
        --------
        >>> from geogam import datasets, gam, load
        >>> gam("value ~ s(rooms)", datasets.boston().data).save("rooms.geogam")
        >>> load("rooms.geogam").nobs
        506
        """
        self._model.require_plain()
        archive.write(self._model, path)
