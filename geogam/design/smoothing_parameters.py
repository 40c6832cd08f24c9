"""Smoothing parameters that the user fixes with `sp=`, or ties together with `id=`."""

from __future__ import annotations

import numpy as np

from geogam.design.terms import Term
from geogam.errors import GeogamError, listing
from geogam.smooths.forms import BENDING, UNSCALED
from geogam.utils.arrays import Array

_ZERO_SP = 1e-25


def require_alike(terms: list[Term]) -> None:
    """Linked terms need penalties of the same kinds. They take the first one's fixed values."""
    firsts: dict[str, Term] = {}
    for term in terms:
        if term.link is not None and len(term.sp):
            first = firsts.setdefault(term.link, term)
            if term.roles != first.roles:
                raise GeogamError(
                    f"{term.label} and {first.label} share an id=, but their penalties differ. "
                    "Give them the same kind of basis."
                )
            term.sp = first.sp


def give_smoothing_parameters(terms: list[Term], given: Array) -> None:
    """Apply `gam(sp=)`, which has a value for each entry of `fit.sp`."""
    leaders = {term.link or term: term for term in terms[::-1] if len(term.sp)}
    terms = [term for term in terms if term in leaders.values()]
    places = [
        (term, j) for term in terms for j, role in enumerate(term.roles) if role not in UNSCALED
    ]
    if len(given) != len(places):
        labels = listing((term.sp_labels[j] for term, j in places), 20) or "none"
        raise GeogamError(
            f"sp= has {len(given)} values, but the model's smoothing parameters are {labels}. Give "
            "one for each; a negative one is estimated."
        )
    for (term, j), value in zip(places, given):
        if value >= 0 and term.sp[j] < 0 and term.df is None:
            term.sp[j] = value or _ZERO_SP


def fix_smoothing_parameters(term: Term, given: Array) -> None:
    """One value is for every bending weight; more are in the order of the term's labels."""
    bending, most = term.roles.count(BENDING), sum(r not in UNSCALED for r in term.roles)
    if len(given) > 1 and not bending <= len(given) <= most:
        raise GeogamError(f"sp= needs one value or {most}, not {len(given)}.")
    own = slice(max(len(given), bending))
    if ((term.sp[own] >= 0) & (given >= 0)).any():
        raise GeogamError("The tension is given in both sp= and tension=. Give it once.")
    term.sp[own] = np.where(given < 0, term.sp[own], np.where(given == 0, _ZERO_SP, given))
