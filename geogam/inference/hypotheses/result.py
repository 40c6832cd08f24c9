"""The result of a hypothesis test."""

from __future__ import annotations

from dataclasses import dataclass, field

from geogam.utils.arrays import Array


def format_p(p_value: float) -> str:
    if p_value != p_value:
        return "-"
    return "<2e-16" if p_value < 2e-16 else f"{p_value:.1e}" if p_value < 1e-4 else f"{p_value:.4f}"


@dataclass(repr=False)
class TestResult:
    """The result of a hypothesis test.

    Attributes
    ----------
    description : str
        What was tested.
    statistic, p_value : float
    method : str
        Where the p-value came from.
    null_statistics : numpy.ndarray or None
        The simulated statistics, if it came from simulation.
    notes : list of str

    Examples
    --------
    >>> from geogam import datasets, gam
    >>> fit = gam("value ~ s(rooms)", datasets.boston().data)
    >>> len(fit.test("s(rooms)", "linear", n_sim=19).null_statistics)
    19
    """

    description: str
    statistic: float
    p_value: float
    method: str
    null_statistics: Array | None = None
    notes: list[str] = field(default_factory=list)

    __test__ = False

    def __repr__(self) -> str:
        head = (
            f"{self.description}: {self.statistic:.4g}, p {format_p(self.p_value)} ({self.method})"
        )
        return "\n".join([head.replace(", p ", ", p = ").replace("= <", "< "), *self.notes])
