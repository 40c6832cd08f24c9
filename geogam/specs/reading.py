"""Read a formula's smooth terms, with the smooths nested in them, into specifications."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from geogam.errors import GeogamError
from geogam.formula.evaluate import Evaluator
from geogam.formula.own_functions import is_term
from geogam.formula.parse import Call, as_call
from geogam.smooths.adaptive import SUBKNOTS, AdaptiveSurface
from geogam.smooths.base import Options
from geogam.smooths.level_curves import Departures
from geogam.smooths.public import USERS_SMOOTHS
from geogam.smooths.spacetime import SpaceTime
from geogam.smooths.splines import QuantileB
from geogam.smooths.surface import Surface, read_tension
from geogam.smooths.tensor import SplitTensor, Tensor, TensorInteraction
from geogam.specs.basis import is_points, read_basis
from geogam.specs.options import TERM_OPTIONS, for_each_margin, is_unset, refuse_unknown
from geogam.specs.spec import SmoothSpec, TermSpec, smoothing_parameters
from geogam.utils.arguments import number_between, one_of
from geogam.utils.notes import about, note

_PRODUCTS: dict[str, tuple[type[Tensor], tuple[str, ...]]] = {
    "te": (Tensor, ("np",)),
    "ti": (TensorInteraction, ("np", "mc")),
    "t2": (SplitTensor, ("full",)),
}
"""Each with the options that belong to the whole product."""
SMOOTH_NAMES = ("s", *_PRODUCTS, "bps", "vc", "matern", "ad", "st")
_CUBICS = ("cr", "cs", "ps", "cp")
"""As in mgcv, a margin of several variables that asks for one of these gets "tp"."""


def read_terms(texts: list[str], evaluate: Evaluator, select: bool) -> list[TermSpec]:
    terms, reader = [], _Reader(evaluate)
    for text in texts:
        with about(text):
            terms.append(_read_term(text, reader))
            _settle_tension(terms[-1], select)
    unpenalised = [leaf for term in terms for leaf in term.smooth.leaves if leaf.kind is QuantileB]
    for leaf in unpenalised:
        leaf.options.setdefault("p", len(unpenalised))
    return terms


def _read_term(text: str, reader: _Reader) -> TermSpec:
    call = as_call(text)
    assert call is not None
    shared: dict[str, str] = {}
    multiplier = None
    if call.name == "vc":
        inner = reader.call(call.arguments[1]) if len(call.arguments) == 2 else None
        if inner is None or inner.name == "vc":
            raise GeogamError("vc() takes a variable and a smooth, as in vc(x, bps(lon, lat)).")
        refuse_unknown(call.options, TERM_OPTIONS[1:])
        shared, multiplier, call = dict(call.options), call.arguments[0], inner
    label, smooth = reader.smooth(call, shared)
    shared = {name: text for name, text in shared.items() if text not in ("NA", "NULL")}
    if multiplier is not None:
        if "by" in shared:
            raise GeogamError("vc() cannot also have by=. Multiply the variable by an indicator.")
        label = f"vc({multiplier},{label})"
    values = {name: reader.evaluate(shared[name], option=True) for name in shared if name != "by"}
    fx = values.get("fx", not smooth.kind.penalised)
    fx = one_of("fx", fx[0] if isinstance(fx, list) and len(set(fx)) == 1 else fx, (True, False))
    term = TermSpec(label, smooth, multiplier or shared.get("by"), multiplier is not None, fx=fx)
    if values.get("sp") is not None:
        term.sp = smoothing_parameters(values["sp"])
    if values.get("df") is not None:
        term.df = number_between("df", values["df"], 0)
    if (term.sp is not None) + (term.df is not None) + term.fx > 1:
        raise GeogamError("Each of sp=, df= and fx=TRUE fixes the smoothness; give only one.")
    if values.get("id") is not None:
        term.link = str(values["id"])
        for leaf in smooth.leaves:
            if leaf.kind is Departures:
                leaf.options["shared"] = True
    if (term.link and term.df) or (smooth.kind is SpaceTime and (term.df or term.unpenalised)):
        raise GeogamError("id= cannot be given with df=, nor st() with df= or fx=. Use sp=.")
    return term


def _settle_tension(term: TermSpec, select: bool) -> None:
    """Options that speak of the papers' spaces, or of their one penalty, turn off the tension."""
    spec = term.smooth
    bending = spec.options.get("m", SUBKNOTS) if spec.kind is AdaptiveSurface else len(spec.parts)
    room = max(bending, 1) + select if isinstance(bending, int | float) else 1
    fixes_bending = term.sp is not None and (len(term.sp) <= room or not term.sp.any())
    for leaf in spec.surfaces if spec.kind is not SpaceTime else []:
        options = leaf.options
        in_papers_space = options.get("d") is not None or options.get("r") is not None
        is_default = leaf.kind is Surface and options.get("tension") is None
        if is_default and (in_papers_space or term.fx or term.df is not None or fixes_bending):
            options["tension"] = 0
        tension = read_tension(options.get("tension"))
        if term.unpenalised and (tension or options.get("anisotropy")):
            raise GeogamError(
                "Without a penalty there is no tension, range or anisotropy. Use plain bps(), or "
                "leave out fx= and sp=0."
            )
        has_range = isinstance(options.get("range"), int | float)
        if term.df is not None and tension < 0 and not has_range:
            name = "tension" if leaf.kind is Surface else "range"
            raise GeogamError(f"df= fixes only one smoothing parameter. Give {name}= as a number.")


@dataclass
class _Reader:
    evaluate: Evaluator

    def call(self, text: str) -> Call | None:
        """The call, if some text is a smooth and not a function of the user's."""
        call = as_call(text)
        return call if call and is_term(call, SMOOTH_NAMES, self.evaluate.scope) else None

    def smooth(
        self, call: Call, shared: dict[str, str] | None, is_margin: bool = False
    ) -> tuple[str, SmoothSpec]:
        """The label and specification. Options of the whole term are moved into `shared`."""
        options: Options = {}
        for name, text in call.options.items():
            if name not in TERM_OPTIONS:
                options[name] = self.evaluate(text, option=True)
            elif shared is None or name in shared:
                raise GeogamError(f"Give {name}= once, on the whole term.")
            else:
                shared[name] = text
        if call.name == "vc":
            raise GeogamError("vc() cannot be inside another term. Put it outermost, or use by=.")
        if not call.arguments:
            raise GeogamError("A smooth needs its variables, as in s(x).")
        nested = [self.call(argument) for argument in call.arguments]
        if call.name in _PRODUCTS:
            labels, spec = self._product(call, options)
        elif call.name == "st":
            labels, spec = self._space_time(call, options, shared)
        elif call.name == "ad" and len(nested) == 1 and nested[0]:
            refuse_unknown(options, ["m", "shrink"])
            label, inner = self._nested(nested[0], "ad", shared)
            labels, spec = [label], SmoothSpec(AdaptiveSurface, [], options, [inner])
        elif any(nested):
            raise GeogamError("Only te(), ti(), t2(), st(), vc() and ad() can hold another smooth.")
        else:
            is_named = call.name == "s" and "bs" in options
            basis = options.pop("bs", "tp") if call.name == "s" else call.name
            labels = list(call.arguments)
            spec = read_basis(basis, call.arguments, options, self.evaluate, is_margin, is_named)
        return f"{call.name}({','.join(labels)})".replace("`", ""), spec

    def _nested(
        self, call: Call, holder: str, shared: dict[str, str] | None
    ) -> tuple[str, SmoothSpec]:
        label, spec = self.smooth(call, shared)
        _require_nesting(label, spec, holder)
        return label, spec

    def _space_time(
        self, call: Call, options: Options, shared: dict[str, str] | None
    ) -> tuple[list[str], SmoothSpec]:
        refuse_unknown(options, ["over", "rho", "step"])
        inner = self.call(call.arguments[0])
        if inner is None or len(call.arguments) != 2 or self.call(call.arguments[1]):
            raise GeogamError("st() takes a smooth and a time, as in st(bps(lon, lat), year).")
        label, part = self._nested(inner, "st", shared)
        time = call.arguments[1]
        if time in part.names:
            raise GeogamError(f"{time} is both the time and a variable of {label}. Use te().")
        return [label, time], SmoothSpec(SpaceTime, [time], options, [part])

    def _product(self, call: Call, options: Options) -> tuple[list[str], SmoothSpec]:
        kind, own_names = _PRODUCTS[call.name]
        refuse_unknown(options, ["k", "bs", "m", "d", "knots", "xt", *own_names])
        own = {name: options.pop(name) for name in own_names if name in options}
        given = options.pop("d", None)
        widths = (
            [1] * len(call.arguments)
            if is_unset("d", given)
            else np.atleast_1d(np.asarray(given)).tolist()
        )
        if any(width not in (1, 2, 3) for width in widths) or sum(widths) != len(call.arguments):
            raise GeogamError(
                "d= must give each margin 1 to 3 variables, and add up to all of them."
            )
        sizes = options.get("k")
        if isinstance(sizes, list) and any(size != size for size in sizes):
            del options["k"]
            note(
                "As in mgcv, an NA in k= gives every margin its default. Write NULL for one "
                "margin's."
            )
        each = {name: for_each_margin(name, value, len(widths)) for name, value in options.items()}
        is_centred = np.all(np.asarray(own.get("mc", True)))
        holder = None if len(widths) == 1 and kind is not SplitTensor and is_centred else call.name
        labels, parts, first = [], [], 0
        for place, width in enumerate(widths):
            arguments = call.arguments[first : (first := first + int(width))]
            label, part = self._margin(arguments, {n: v[place] for n, v in each.items()}, holder)
            labels.append(label)
            parts.append(part)
        return labels, parts[0] if holder is None else SmoothSpec(kind, [], own, parts)

    def _margin(
        self, arguments: Sequence[str], options: Options, holder: str | None
    ) -> tuple[str, SmoothSpec]:
        """A product of one margin is that smooth itself, and is no `holder` of it."""
        options = {name: value for name, value in options.items() if not is_unset(name, value)}
        if inner := self.call(arguments[0]):
            if options or len(arguments) > 1:
                raise GeogamError(f"Give the options of {inner.name}() inside it.")
            label, spec = self.smooth(inner, None, is_margin=True)
        else:
            is_named, basis = "bs" in options, options.pop("bs", "cr")
            is_wide = len(arguments) > 1 or is_points(arguments[0], self.evaluate)
            if is_wide and basis in _CUBICS and not (is_named and basis in USERS_SMOOTHS):
                basis, is_named = "tp", False
            label = ",".join(arguments)
            spec = read_basis(basis, arguments, options, self.evaluate, True, is_named)
        if holder is not None:
            _require_nesting(label, spec, holder)
        return label, spec


def _require_nesting(label: str, spec: SmoothSpec, holder: str) -> None:
    """Each kind of smooth declares the terms that may hold it."""
    if holder not in spec.kind.nests_in:
        others = ", ".join(f"{name}()" for name in spec.kind.nests_in)
        remedy = f"Put it in {others}, or use it alone." if others else "Use it alone."
        raise GeogamError(f"{holder}() cannot hold {label}. {remedy}")
