"""Take a Cox model's `strata()` out of its terms."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

from geogam.errors import GeogamError
from geogam.families.base import Family
from geogam.families.cox import CoxPH
from geogam.formula.parse import Formula
from geogam.formula.syntax import as_call


def with_strata_apart(
    formula: Formula, family: Family, has_weights: bool, scope: Mapping[str, object]
) -> Formula:
    """The baseline takes the intercept's place, so `0 +` changes nothing. mgcv writes the strata as
    a second column of the response.
    """
    strata = [term[0] for term in formula.parametric if _is_strata(term, scope)]
    if not isinstance(family, CoxPH):
        if strata:
            raise GeogamError(f"{strata[0]} is for CoxPH(). Otherwise use it as a factor.")
        return formula
    others, response = (
        [own for own in formula.parametric if not _is_strata(own, scope)],
        formula.response,
    )
    call = as_call(response)
    if call and call.name == "cbind" and len(call.arguments) == 2 and has_weights:
        response, strata = call.arguments[0], [*strata, f"factor({call.arguments[1]})"]
    return replace(formula, response=response, intercept=True, parametric=others, strata=strata)


def _is_strata(term: tuple[str, ...], scope: Mapping[str, object]) -> bool:
    """A function of the user's own keeps its name."""
    call = as_call(term[0])
    return (
        len(term) == 1
        and bool(call and call.name == "strata")
        and not callable(scope.get("strata"))
    )
