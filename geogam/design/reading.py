"""Read a formula's smooth terms into specifications."""

from __future__ import annotations

import inspect
from collections.abc import Collection, Mapping, Sequence
from typing import TypeAlias

import numpy as np
import pandas as pd

from geogam.design.specs import MESH_OPTIONS, SmoothSpec, TermSpec, smoothing_parameters
from geogam.errors import GeogamError, listing, suggestion
from geogam.formula.evaluate import Evaluator
from geogam.formula.functions import Labels
from geogam.formula.parse import Call, as_call
from geogam.smooths import REGISTRY
from geogam.smooths.adaptive import SUBKNOTS, AdaptiveSurface
from geogam.smooths.level_curves import Departures, FactorSmooth
from geogam.smooths.matern_field import MaternField
from geogam.smooths.spacetime import Periods, SpaceTime
from geogam.smooths.splines import QuantileB
from geogam.smooths.surface import Surface, read_tension
from geogam.smooths.tensor import SplitTensor, Tensor, TensorInteraction
from geogam.tables.columns import kind_of
from geogam.tables.coordinates import holds_geometries
from geogam.utils.arguments import number_between, one_of
from geogam.utils.notes import about, note, warn

_PRODUCTS: dict[str, tuple[type[Tensor], tuple[str, ...]]] = {
    "te": (Tensor, ("np",)),
    "ti": (TensorInteraction, ("np", "mc")),
    "t2": (SplitTensor, ("full",)),
}
"""Each with the options that belong to the whole product."""
SMOOTH_NAMES = ("s", *_PRODUCTS, "bps", "vc", "matern", "ad", "st")
_TERM_OPTIONS = ("by", "sp", "df", "fx", "id")
_CUBICS = ("cr", "cs", "ps", "cp")
"""As in mgcv, a margin of several variables that asks for one of these gets "tp"."""
Options: TypeAlias = dict[str, object]


def read_terms(texts: list[str], evaluate: Evaluator, select: bool) -> list[TermSpec]:
    terms = []
    for text in texts:
        with about(text):
            terms.append(_read_term(text, evaluate))
            _settle_tension(terms[-1], select)
    unpenalised = [leaf for term in terms for leaf in term.smooth.leaves if leaf.kind is QuantileB]
    for leaf in unpenalised:
        leaf.options.setdefault("p", len(unpenalised))
    return terms


def share_out_knots(terms: list[TermSpec], knots: object) -> None:
    """Give `gam(knots=)` to each smooth of those variables that takes knots and has none."""
    if knots is None:
        return
    if not isinstance(knots, Mapping | pd.DataFrame):
        raise GeogamError("knots= must be a dict from variables to values, as in {'x': [0, 24]}.")
    leaves = [leaf for term in terms for leaf in term.smooth.leaves]
    known = list(dict.fromkeys(name for leaf in leaves for name in leaf.axes))
    for name in knots:
        if name not in known:
            warn(f"knots= names {name!r}, which is in no smooth.{suggestion(name, known)}")
    for leaf in leaves:
        named = [name for name in leaf.axes if name in knots]
        takes_knots = "knots" in inspect.signature(leaf.kind.build).parameters
        is_complete = len(named) == len(leaf.names) or leaf.kind.per_level
        if named and is_complete and takes_knots and "knots" not in leaf.options:
            own = {name: knots[name] for name in named}
            if len(own) > 1 or np.size(own[named[0]]) > 2 or not _thins_knots(leaf):
                leaf.options["knots"] = own if len(own) > 1 else own[named[0]]


def _thins_knots(leaf: SmoothSpec) -> bool:
    """Whether the knots are points, and the two ends that a cyclic smooth was given of no use."""
    inner = leaf.options.get("xt", "tp")
    inner = inner.get("bs", "tp") if isinstance(inner, Mapping) else inner
    return (REGISTRY.get(str(inner), leaf.kind) if leaf.kind.per_level else leaf.kind).thins_knots


def _read_term(text: str, evaluate: Evaluator) -> TermSpec:
    call = as_call(text)
    assert call is not None
    shared: dict[str, str] = {}
    multiplier = None
    if call.name == "vc":
        inner = _smooth_call(call.arguments[1]) if len(call.arguments) == 2 else None
        if inner is None or inner.name == "vc":
            raise GeogamError("vc() takes a variable and a smooth, as in vc(x, bps(lon, lat)).")
        _refuse_unknown(call.options, _TERM_OPTIONS[1:])
        shared, multiplier, call = dict(call.options), call.arguments[0], inner
    label, smooth = _read_smooth(call, evaluate, shared)
    shared = {name: text for name, text in shared.items() if text not in ("NA", "NULL")}
    if multiplier is not None:
        if "by" in shared:
            raise GeogamError("vc() cannot also have by=. Multiply the variable by an indicator.")
        label = f"vc({multiplier},{label})"
    values = {name: evaluate(shared[name], option=True) for name in shared if name != "by"}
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
        if smooth.kind is Departures:
            smooth.options["shared"] = True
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


def _smooth_call(text: str) -> Call | None:
    call = as_call(text)
    return call if call and call.name in SMOOTH_NAMES else None


def _read_smooth(
    call: Call, evaluate: Evaluator, shared: dict[str, str] | None, is_margin: bool = False
) -> tuple[str, SmoothSpec]:
    """The label and specification. Options of the whole term are moved into `shared`."""
    options: Options = {}
    for name, text in call.options.items():
        if name not in _TERM_OPTIONS:
            options[name] = evaluate(text, option=True)
        elif shared is None or name in shared:
            raise GeogamError(f"Give {name}= once, on the whole term.")
        else:
            shared[name] = text
    if call.name == "vc" or not call.arguments or (call.name == "st" and is_margin):
        raise GeogamError("A smooth needs its variables, and vc() and st() cannot be margins.")
    nested = [_smooth_call(argument) for argument in call.arguments]
    if call.name in _PRODUCTS:
        labels, spec = _read_product(call, options, evaluate)
    elif call.name == "st":
        labels, spec = _read_space_time(call, options, evaluate, shared)
    elif call.name == "ad" and len(nested) == 1 and nested[0]:
        _refuse_unknown(options, ["m"])
        label, inner = _read_smooth(nested[0], evaluate, shared)
        labels, spec = [label], SmoothSpec(AdaptiveSurface, inner.names, options, [inner])
    elif any(nested):
        raise GeogamError("Only te(), ti(), t2(), st(), vc() and ad() can hold another smooth.")
    else:
        basis = options.pop("bs", "tp") if call.name == "s" else call.name
        labels = list(call.arguments)
        spec = _leaf(basis, call.arguments, options, evaluate, is_margin)
    return f"{call.name}({','.join(labels)})".replace("`", ""), spec


def _is_unset(option: str, value: object) -> bool:
    """R's ways of asking for the default."""
    is_missing = value is None or (isinstance(value, float) and np.isnan(value))
    return is_missing or (option == "k" and isinstance(value, int | float) and value == -1)


def _leaf(
    basis: object, arguments: Sequence[str], options: Options, evaluate: Evaluator, is_margin: bool
) -> SmoothSpec:
    single = {
        n: v[0] if isinstance(v, list) and len(v) == 1 and n in "km" else v
        for n, v in options.items()
    }
    options = {name: value for name, value in single.items() if not _is_unset(name, value)}
    basis = basis[0] if isinstance(basis, list) and len(basis) == 1 else basis
    if basis == "so":
        basis, options = "bps", _soap_options(options)
    kind = REGISTRY[one_of("bs", basis, REGISTRY)]
    if basis == "matern" and options.keys() & MESH_OPTIONS:
        kind = MaternField
    elif basis == "matern" and "anisotropy" in options:
        raise GeogamError("anisotropy= needs a mesh. Give boundary=, tri= or n_triangles=.")
    names = _variable_names(arguments, (".y", ".x") if kind.on_sphere else (".x", ".y"), evaluate)
    if kind is FactorSmooth:
        names.sort(key=lambda name: _is_factor(evaluate(name)))
    parameters = inspect.signature(kind.build).parameters.values()
    needed = [p for p in parameters if p.kind < p.VAR_POSITIONAL and p.default is p.empty]
    if needed and len(needed) != len(names):
        raise GeogamError(
            f"This smooth takes {len(needed)} variable(s), not {len(names)}. "
            "te() joins smooths of different variables."
        )
    allowed = [p.name for p in parameters if p not in needed and p.kind != p.VAR_POSITIONAL]
    options = {name: value for name, value in options.items() if name not in kind.ignored}
    if all(p.kind != p.VAR_KEYWORD for p in parameters):
        if "xt" in options and "xt" not in allowed:
            _check_thinning(options.pop("xt"), kind.thins_knots)
        _refuse_unknown(
            options, [*allowed, *(MESH_OPTIONS[1:] if issubclass(kind, Surface) else ())]
        )
    if is_margin and "k" in allowed and basis != "mrf" and not {"k", "knots"} & options.keys():
        options["k"] = 5 ** len(names)
    return SmoothSpec(kind, names, options, coarser=2.0 if is_margin else 1.0)


def _variable_names(
    arguments: Sequence[str], axes: tuple[str, str], evaluate: Evaluator
) -> list[str]:
    names = [
        name + axis for name in arguments for axis in (axes if _is_points(name, evaluate) else [""])
    ]
    if any(name.replace(".", "").isdigit() for name in names):
        raise GeogamError("A number is not a variable. Options need their names, as in k=20.")
    if len(set(names)) < len(names):
        raise GeogamError("A variable is repeated. Name each once.")
    return names


def _is_points(name: str, evaluate: Evaluator) -> bool:
    """Whether a name is a column of geometries, which stands for both its coordinates."""
    if name.strip("`") in evaluate.table:
        return evaluate.table.is_geometry(name.strip("`"))
    return holds_geometries((evaluate.scope or {}).get(name))


def _is_factor(value: object) -> bool:
    is_labelled = isinstance(value, pd.Series) and kind_of(value) in ("text", "category")
    return is_labelled or isinstance(value, Labels)


def _keys_of(xt: object, known: Collection[str]) -> Mapping[str, object]:
    if not isinstance(xt, Mapping):
        raise GeogamError(f"xt= must be a list with names, such as list({next(iter(known))}=...).")
    for key in xt:
        if key not in known:
            raise GeogamError(
                f"xt= has the key {key!r}; the known ones are "
                f"{listing(known)}.{suggestion(key, known)}"
            )
    return xt


def _check_thinning(xt: object, thins_knots: bool) -> None:
    if not thins_knots:
        raise GeogamError("This basis takes no xt=. Leave it out.")
    if _keys_of(xt, ("max.knots", "seed")):
        note(
            "xt= was not used: up to 2,000 knots are taken at even steps, unless knots= gives them."
        )


def _soap_options(options: Options) -> Options:
    """The options of the `bps` surface that stands in for a soap film."""
    _refuse_unknown(options, ["xt", "k", "knots", "m"])
    boundary = _keys_of(options.get("xt", {}), ("bnd", "nmax", "bndSpec")).get("bnd")
    if boundary is None:
        raise GeogamError("bs='so' needs its boundary: xt=list(bnd=B).")
    loops = boundary if isinstance(boundary, list) else [boundary]
    if any(isinstance(loop, Mapping | pd.DataFrame) and "f" in loop for loop in loops):
        warn("Known values on the boundary (f) are not used: the surface is free at the coast.")
    note("The soap film was fitted as bps() on its boundary, which needs no k or knots.")
    return {"boundary": boundary}


def _read_space_time(
    call: Call, options: Options, evaluate: Evaluator, shared: dict[str, str] | None
) -> tuple[list[str], SmoothSpec]:
    _refuse_unknown(options, ["over", "rho"])
    inner = _smooth_call(call.arguments[0])
    label, surface = _read_smooth(inner, evaluate, shared) if inner else ("", None)
    if len(call.arguments) != 2 or surface is None or not issubclass(surface.kind, Surface):
        raise GeogamError(
            "st() takes bps() or a meshed matern(), and a time, as in st(bps(lon, lat), year)."
        )
    time = SmoothSpec(Periods, [call.arguments[1]], options)
    return [label, *time.names], SmoothSpec(
        SpaceTime, surface.names + time.names, {}, [surface, time]
    )


def _read_product(
    call: Call, options: Options, evaluate: Evaluator
) -> tuple[list[str], SmoothSpec]:
    kind, own_names = _PRODUCTS[call.name]
    _refuse_unknown(options, ["k", "bs", "m", "d", "knots", "xt", *own_names])
    own = {name: options.pop(name) for name in own_names if name in options}
    given = options.pop("d", None)
    widths = (
        [1] * len(call.arguments)
        if _is_unset("d", given)
        else np.atleast_1d(np.asarray(given)).tolist()
    )
    if any(width not in (1, 2, 3) for width in widths) or sum(widths) != len(call.arguments):
        raise GeogamError("d= must give each margin 1 to 3 variables, and add up to all of them.")
    sizes = options.get("k")
    if isinstance(sizes, list) and any(size != size for size in sizes):
        del options["k"]
        note("As in mgcv, an NA in k= gives every margin its default. Write NULL for one margin's.")
    each = {name: _for_each_margin(name, value, len(widths)) for name, value in options.items()}
    labels, parts, first = [], [], 0
    for place, width in enumerate(widths):
        arguments = call.arguments[first : (first := first + int(width))]
        label, part = _read_margin(arguments, {n: v[place] for n, v in each.items()}, evaluate)
        labels.append(label)
        parts.append(part)
    if len(parts) == 1 and kind is not SplitTensor and np.all(np.asarray(own.get("mc", True))):
        return labels, parts[0]
    return labels, SmoothSpec(kind, [name for part in parts for name in part.names], own, parts)


def _for_each_margin(name: str, value: object, count: int) -> list[object]:
    values = list(value) if isinstance(value, list | tuple | np.ndarray) else [value]
    if count == 1 and name in ("m", "knots") and len(values) > 1:
        return [value]
    if len(values) not in (1, count):
        raise GeogamError(f"{name}= needs one value, or one for each of {count} margins.")
    return values * (count // len(values))


def _read_margin(
    arguments: Sequence[str], options: Options, evaluate: Evaluator
) -> tuple[str, SmoothSpec]:
    options = {name: value for name, value in options.items() if not _is_unset(name, value)}
    if inner := _smooth_call(arguments[0]):
        if options or len(arguments) > 1:
            raise GeogamError(f"Give the options of {inner.name}() inside it.")
        return _read_smooth(inner, evaluate, None, is_margin=True)
    basis = options.pop("bs", "cr")
    is_wide = len(arguments) > 1 or _is_points(arguments[0], evaluate)
    basis = "tp" if is_wide and basis in _CUBICS else basis
    return ",".join(arguments), _leaf(basis, arguments, options, evaluate, True)


def _refuse_unknown(options: Collection[str], allowed: Collection[str]) -> None:
    for name in options:
        if name not in allowed:
            known = list(dict.fromkeys([*allowed, *_TERM_OPTIONS[1:]]))
            raise GeogamError(
                f"There is no option {name!r} here; there are {listing(known, 20)}."
                + suggestion(name, known)
            )
