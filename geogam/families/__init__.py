"""Response distributions and link functions."""

from __future__ import annotations

from typing import Any

from geogam.errors import GeogamError, one_of
from geogam.families.base import Family
from geogam.families.exponential import (
    Binomial,
    Gamma,
    Gaussian,
    InverseGaussian,
    Poisson,
    QuasiBinomial,
    QuasiPoisson,
)
from geogam.families.extended import Beta, NegBin, Tweedie

_BY_NAME: dict[str, type[Family]] = {
    "gaussian": Gaussian,
    "binomial": Binomial,
    "poisson": Poisson,
    "negbin": NegBin,
    "nb": NegBin,
    "negativebinomial": NegBin,
    "gamma": Gamma,
    "inversegaussian": InverseGaussian,
    "quasipoisson": QuasiPoisson,
    "quasibinomial": QuasiBinomial,
    "tweedie": Tweedie,
    "tw": Tweedie,
    "beta": Beta,
    "betar": Beta,
}


def as_family(family: Any) -> Family:
    """Accept a family, its class, or its name in any case and spacing."""
    if isinstance(family, str):
        family = _BY_NAME[one_of("family", "".join(filter(str.isalpha, family.lower())), _BY_NAME)]
    if isinstance(family, type) and issubclass(family, Family):
        family = family()
    if not isinstance(family, Family):
        raise GeogamError(f"family={family!r} is not a geogam family. Use Poisson() or 'poisson'.")
    return family
