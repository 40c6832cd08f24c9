"""The arguments of a fit that say how it is estimated, checked."""

from __future__ import annotations

import copy
from dataclasses import dataclass

import numpy as np

from geogam.errors import GeogamError
from geogam.families.abilities import HasPearsonShape
from geogam.families.base import Family
from geogam.families.exponential import Binomial, Poisson, QuasiBinomial, QuasiPoisson
from geogam.families.link_family import LinkFamily
from geogam.families.names import as_family
from geogam.specs.spec import smoothing_parameters
from geogam.storage.registry import stored
from geogam.utils.arguments import number_between, one_of, true_or_false
from geogam.utils.arrays import Array
from geogam.utils.notes import note

_OTHER_NAMES = {"GCV.CP": "GCV", "UBRE": "GCV", "FREML": "REML"}
_NEAR_RELATIVES = {"P-REML": "REML", "P-ML": "ML", "GACV.CP": "GCV"}
_WITH_A_SCALE: dict[type, type[LinkFamily]] = {Poisson: QuasiPoisson, Binomial: QuasiBinomial}


@stored("settings")
@dataclass
class Settings:
    family: Family
    method: str
    select: bool
    gamma: float
    sp: Array | None = None

    @classmethod
    def checked(
        cls,
        family: object,
        method: str,
        select: bool,
        gamma: float,
        sp: object = None,
        scale: float | None = None,
    ) -> Settings:
        chosen, name = _scaled(as_family(family), scale), str(method).upper()
        if name in _NEAR_RELATIVES:
            note(f"method={method!r} was run as its near relative {_NEAR_RELATIVES[name]}.")
        name = one_of(
            "method", (_OTHER_NAMES | _NEAR_RELATIVES).get(name, name), ("REML", "ML", "GCV")
        )
        if name == "GCV" and not chosen.has_plain_response:
            raise GeogamError(f"GCV is not for the {chosen.name} family. Use method='REML'.")
        if (
            name == "GCV"
            and not isinstance(chosen, HasPearsonShape)
            and (len(chosen.shapes) or not chosen.is_convex)
        ):
            raise GeogamError(
                f"GCV cannot estimate the {chosen.name} family's parameter. Use method='REML'"
                + ", or give the parameter" * chosen.is_convex
                + "."
            )
        return cls(
            chosen,
            name,
            true_or_false("select", select),
            number_between("gamma", gamma, 0),
            None if sp is None else smoothing_parameters(sp),
        )


def _scaled(family: Family, scale: float | None) -> Family:
    """As in mgcv, a positive scale is known, a negative one unknown, and zero the family's own."""
    scale = 0.0 if scale is None else number_between("scale", scale, -np.inf)
    if family.scale_known and scale not in (0, 1):
        if type(family) not in _WITH_A_SCALE:
            raise GeogamError(f"The {family.name} family has no scale. Leave out scale=.")
        family = _WITH_A_SCALE[type(family)](family.link)
    family = copy.copy(family)
    family.given_scale = scale if scale > 0 else None
    return family
