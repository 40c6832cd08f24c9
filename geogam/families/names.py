"""Families by name, in our spelling or in R's, such as "binomial(link=probit)"."""

from __future__ import annotations

import inspect
import re
from collections.abc import Callable

from geogam.errors import GeogamError, listing
from geogam.families.base import Family
from geogam.families.censored import Censored
from geogam.families.cox import CoxPH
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
from geogam.families.hurdle import Hurdle
from geogam.families.latent import OrderedCategorical, ScaledT
from geogam.families.location_scale import GEV, GammaLS, GaussianLS
from geogam.families.multinomial import Multinomial
from geogam.families.quasi import Quasi
from geogam.families.zeros import ZeroInflated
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
        CoxPH: "coxph cox",
        Censored: "censored cnorm",
    }.items()
    for name in names.split()
}
_AS_IN_MGCV: dict[str, dict[str, float]] = {
    "gaulss": {"min_sd": 0.01, "joint_mode": True},
    "gammals": {"joint_mode": True},
    "gevlss": {"joint_mode": True},
}
"""Spelled just so, these give mgcv's fits."""
_R_ARGUMENTS = {"p": "power", "R": "classes", "min.df": "min_df", "b": "min_sd"}
_R_LINKS = {"power(0)": "log", "power(0.5)": "sqrt", "power(.5)": "sqrt", "power(1)": "identity"}
_CONSTANTS = {
    "NULL": None,
    "None": None,
    "TRUE": True,
    "True": True,
    "FALSE": False,
    "False": False,
}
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
    make: Callable[..., Family] = Censored.as_in_mgcv if name.lower() == "cnorm" else kind
    allowed = ["link", "variance"] if kind is Quasi else list(inspect.signature(make).parameters)
    options: dict[str, float | str | None] = dict(_AS_IN_MGCV.get(name, {}))
    inside = "" if kind is Multinomial else inside  # R's K is the number of formulas
    arguments = _ARGUMENT.findall(inside)
    named = {_full_name(key, kind, allowed): word for key, word in arguments if key}
    # As in R, arguments without names take the places that those with names have left.
    places = [key for key in allowed if key not in named]
    given = named | dict(zip(places, (word for key, word in arguments if not key)))
    if len(given) < len(arguments) or not set(given) <= set(allowed):
        raise GeogamError(
            f"family={text!r} takes the arguments {listing(allowed)} only, once each."
        )
    options |= {key: _value(word) for key, word in given.items()}
    return make(**options)


def _full_name(key: str, kind: type[Family], allowed: list[str]) -> str:
    """Our name for an argument, given in full or, as R allows, by a start that no other has."""
    in_r = _R_ARGUMENTS | ({"theta": "power"} if kind is Tweedie else {})
    names = {name: name for name in allowed} | {r: own for r, own in in_r.items() if own in allowed}
    meant = {own for name, own in names.items() if name.startswith(key)}
    return names.get(key, meant.pop() if len(meant) == 1 else key)


def _value(word: str) -> float | str | None:
    try:
        return float(word)
    except ValueError:
        return _CONSTANTS.get(word, _R_LINKS.get(word, word))
