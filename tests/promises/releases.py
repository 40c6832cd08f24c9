"""The releases, what each said was not public, and which of its tests no longer hold, and why."""

from dataclasses import dataclass


@dataclass
class Release:
    internal: str
    """Matches the members of exported classes that its manual called internal."""
    excused: dict[str, str]
    """The starts of the names of tests that must now fail."""


_SMOOTH = r"geogam\.Smooth\.(?!build$|basis$|penalties$|null_space$|centred$|size$)"
_FAMILIES = (
    "Beta|Binomial|Gamma|GammaLS|Gaussian|GaussianLS|GEV|Hurdle|InverseGaussian|Multinomial|NegBin|"
    "OrderedCategorical|Poisson|Quasi|QuasiBinomial|QuasiPoisson|ScaledT|Tweedie|ZeroInflated"
)
_ATTRIBUTES = "link|name|theta|power|nu|sigma|cuts|classes|params|se"

HARMLESS = {
    "geogam.GAM: stream is gone": "a GAM is made only by fitting or loading",
    "geogam.Matern.checked_designs is gone": "it took the engine's rows, which no program has",
    "geogam.GAM.test: the default of n_jobs was 1, and is None": "that is one process too",
    "geogam.GAM.variogram: the default of type was 'pearson', and is None": (
        "that is 'pearson' for every family of the time"
    ),
}
"""Differences in signature that no program can meet."""

RELEASES = {
    "ea748ba": Release(_SMOOTH, {}),
    "9533afe": Release(rf"{_SMOOTH}|geogam\.({_FAMILIES}|AR1|Matern)\.(?!({_ATTRIBUTES})$)", {}),
}
