"""Families by name, in our spelling or in R's, such as "binomial(link=probit)"."""

from __future__ import annotations

import inspect
import re

from geogam.errors import GeogamError, listing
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
from geogam.families.latent import OrderedCategorical, ScaledT
from geogam.families.location_scale import GEV, GammaLS, GaussianLS
from geogam.families.multinomial import Multinomial
from geogam.families.quasi import Quasi
from geogam.families.zeros import Hurdle, ZeroInflated
from geogam.utils.arguments import one_of

_BY_NAME: dict[str, type[Family]] = {
    name: kind
    for kind, names in {
        Gaussian: "gaussian",
        Binomial: "binomial",
        Poisson: "poisson",
        NegBin: "negbin nb negativebinomial",
        Gamma: "gamma",
        InverseGaussian: "inversegaussian",
        QuasiPoisson: "quasipoisson",
        QuasiBinomial: "quasibinomial",
        Quasi: "quasi",
        Tweedie: "tweedie tw",
        Beta: "beta betar",
        ScaledT: "scaledt scat",
        OrderedCategorical: "orderedcategorical ocat",
        GaussianLS: "gaussianls gaulss",
        GammaLS: "gammals",
        GEV: "gev gevlss",
        Multinomial: "multinomial multinom",
        Hurdle: "hurdle",
        ZeroInflated: "zeroinflated",
    }.items()
    for name in names.split()
}
_R_ARGUMENTS = {"p": "power", "R": "classes", "min.df": "min_df", "b": "min_sd"}
_R_LINKS = {"power(0)": "log", "power(0.5)": "sqrt", "power(.5)": "sqrt", "power(1)": "identity"}
_ARGUMENT = re.compile(r"(?:([\w.]+)=)?((?:[^,()]|\([^()]*\))+)")


def as_family(family: object) -> Family:
    """Accept a family, its class, or its name in any case and spacing, with any arguments."""
    if isinstance(family, str):
        return _from_text(family)
    if isinstance(family, type) and issubclass(family, Family):
        family = family()
    if not isinstance(family, Family):
        raise GeogamError(f"family={family!r} is not a geogam family. Use Poisson() or 'poisson'.")
    return family


def _from_text(text: str) -> Family:
    name, _, inside = re.sub(r"[\s'\"]", "", text).removesuffix(")").partition("(")
    kind = _BY_NAME[one_of("family", "".join(filter(str.isalpha, name.lower())), _BY_NAME)]
    allowed = ["link", "variance"] if kind is Quasi else list(inspect.signature(kind).parameters)
    options: dict[str, float | str | None] = {"min_sd": 0.01} if name == "gaulss" else {}
    inside = "" if kind is Multinomial else inside  # R's K is the number of formulas
    for place, (key, word) in enumerate(_ARGUMENT.findall(inside)):
        key = "power" if (key, kind) == ("theta", Tweedie) else _R_ARGUMENTS.get(key, key)
        if (key := key or "".join(allowed[place : place + 1])) not in allowed:
            raise GeogamError(f"family={text!r} takes the arguments {listing(allowed)} only.")
        options[key] = _value(word)
    return kind(**options)  # type: ignore[arg-type]


def _value(word: str) -> float | str | None:
    try:
        return float(word)
    except ValueError:
        return None if word in ("NULL", "None") else _R_LINKS.get(word, word)
