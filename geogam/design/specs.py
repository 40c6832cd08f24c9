"""Read a formula's smooth terms into specifications, and build their smooths."""

from __future__ import annotations

import inspect
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from geogam.arrays import Array
from geogam.errors import GeogamError, about, listing, number_between, one_of, suggestion
from geogam.formula.evaluate import Evaluator
from geogam.formula.parse import Call, as_call
from geogam.formula.variables import Frame, Variable
from geogam.mesh.triangulation import Triangulation
from geogam.smooths import REGISTRY, Smooth
from geogam.smooths.adaptive import SUBKNOTS, AdaptiveSurface
from geogam.smooths.base import plain, refuse_far_outlier
from geogam.smooths.factors import MarkovField
from geogam.smooths.field import MaternField
from geogam.smooths.meshing import DefaultMesh, mesh_for
from geogam.smooths.splines import QuantileB
from geogam.smooths.surface import Surface, read_tension
from geogam.smooths.tensor import Tensor, TensorInteraction
from geogam.tables.coordinates import as_coordinates, holds_geometries

SMOOTH_NAMES = ("s", "te", "ti", "bps", "vc", "matern", "ad")
_TERM_OPTIONS = ("by", "sp", "df", "fx")
_MESH_OPTIONS = ("tri", "boundary", "n_triangles")


@dataclass(eq=False)
class SmoothSpec:
    """A kind of smooth with its variables and options, or with the smooths it is made of."""

    kind: type[Smooth]
    names: list[str]
    options: dict[str, Any]
    parts: list[SmoothSpec] = field(default_factory=list)
    coarser: float = 1.0
    default_mesh: DefaultMesh | None = None
    """Present if the mesh was left to be fitted to the data."""

    @property
    def leaves(self) -> Iterator[SmoothSpec]:
        if not self.parts:
            yield self
        for part in self.parts:
            yield from part.leaves

    @property
    def roles(self) -> list[str]:
        return [role for leaf in self.leaves for role in leaf.kind.roles(len(leaf.names))]

    @property
    def keys(self) -> list[str]:
        """The frame columns that the smooth reads."""
        if self.parts:
            return [key for part in self.parts for key in part.keys]
        wrapper = "as.factor" if self.kind is MarkovField else "factor"
        return [
            f"{wrapper}({name})" if role == "factor" else name
            for name, role in zip(self.names, self.roles)
        ]

    @property
    def axes(self) -> list[str]:
        """The variables' names as a table's columns would have them."""
        return [name.strip("`") for name in self.names]

    def place_knots(self, variables: Mapping[str, Variable], system: str | None) -> None:
        """Read knots as the variables were read: times as days, and points or tables as pairs."""
        for leaf in self.leaves:
            if (knots := leaf.options.get("knots")) is None:
                continue
            if len(leaf.names) == 2 and leaf.roles == ["number"] * 2:
                leaf.options["knots"] = as_coordinates(knots, "knots=", leaf.axes, system)
            else:
                leaf.options["knots"] = variables[leaf.keys[0]].positions(knots)

    @property
    def fixed_levels(self) -> dict[str, list[Any]]:
        """Factors whose levels come from the options rather than from the data."""
        fields = (leaf for leaf in self.leaves if leaf.kind is MarkovField)
        return {leaf.keys[0]: MarkovField.regions(**leaf.options)[0] for leaf in fields}

    @property
    def surfaces(self) -> list[SmoothSpec]:
        return [leaf for leaf in self.leaves if issubclass(leaf.kind, Surface)]

    def use_mesh(self, mesh: Triangulation | DefaultMesh) -> None:
        self.default_mesh = mesh if isinstance(mesh, DefaultMesh) else None
        self.options["tri"] = mesh.mesh if isinstance(mesh, DefaultMesh) else mesh

    def settle_meshes(
        self, frame: Frame, made: dict[Any, Triangulation | DefaultMesh]
    ) -> list[tuple[list[str], Triangulation]]:
        """Replace each surface's mesh options by a mesh, shared with its likes through `made`."""
        for leaf in self.surfaces:
            tri, boundary, count = asked = [leaf.options.pop(name, None) for name in _MESH_OPTIONS]
            graded = count is None and read_tension(leaf.options.get("tension")) != 0
            key = (*leaf.keys, *map(_identity, asked), leaf.coarser, graded)
            if key not in made:
                x, y = (frame[name] for name in leaf.keys)
                made[key] = mesh_for(x, y, leaf.axes, tri, boundary, count, leaf.coarser, graded)
            leaf.use_mesh(made[key])
        return [(leaf.keys, leaf.options["tri"]) for leaf in self.surfaces]

    def build(self, frame: Frame, made: dict[Any, Smooth]) -> Smooth:
        """The smooth; terms that ask for the same one share it through `made`."""
        columns = [frame[key] for key in self.keys]
        for leaf in self.leaves:
            for name in leaf.keys if leaf.roles[0] == "number" and not leaf.kind.spatial else []:
                if frame[name].ndim == 1 and not isinstance(frame[name], pd.Categorical):
                    refuse_far_outlier(frame[name], name, self.kind.outlier_limit)
        if not self.parts:
            key = (self.kind, *self.keys, *((k, _identity(v)) for k, v in self.options.items()))
            if key not in made:
                if any(column.ndim > 1 for column in columns):
                    raise GeogamError("Each variable of a smooth must be a single column.")
                made[key] = self.kind.build(*columns, **self.options)
            return made[key]
        inner = [part.build(frame, made) for part in self.parts]
        if not issubclass(self.kind, Tensor):
            return AdaptiveSurface.around(inner[0], **self.options)
        margins = [[plain(frame[key]) for key in part.keys] for part in self.parts]
        return self.kind.of(list(zip(inner, margins)))


class _Identity:
    """A dictionary key that stands for one object, and keeps it alive."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Identity) and self.value is other.value


def _identity(value: Any) -> Any:
    return value if isinstance(value, str | int | float | None) else _Identity(value)


@dataclass(eq=False)
class TermSpec:
    label: str
    smooth: SmoothSpec
    by: str | None = None
    varying: bool = False
    """Written as vc(): `by` must be numeric."""
    sp: Array | None = None
    df: float | None = None
    fx: bool = False

    @property
    def unpenalised(self) -> bool:
        given = [leaf.options.get("tension") for leaf in self.smooth.surfaces]
        return self.fx or (self.sp is not None and not self.sp.any() and not any(given))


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
    if multiplier is not None:
        if "by" in shared:
            raise GeogamError("vc() cannot also have by=. Multiply the variable by an indicator.")
        label = f"vc({multiplier},{label})"
    values = {name: evaluate(shared[name], option=True) for name in shared if name != "by"}
    fx = one_of("fx", values.get("fx", not smooth.kind.penalised), (True, False))
    term = TermSpec(label, smooth, multiplier or shared.get("by"), multiplier is not None, fx=fx)
    if values.get("sp") is not None:
        term.sp = _smoothing_parameters(values["sp"])
    if values.get("df") is not None:
        term.df = number_between("df", values["df"], 0)
    if (term.sp is not None) + (term.df is not None) + term.fx > 1:
        raise GeogamError("Each of sp=, df= and fx=TRUE fixes the smoothness; give only one.")
    return term


def _settle_tension(term: TermSpec, select: bool) -> None:
    """Options that speak of the papers' spaces, or of their one penalty, turn off the tension."""
    spec = term.smooth
    bending = spec.options.get("m", SUBKNOTS) if spec.kind is AdaptiveSurface else len(spec.parts)
    room = max(bending, 1) + select if isinstance(bending, int | float) else 1
    fixes_bending = term.sp is not None and (len(term.sp) <= room or not term.sp.any())
    for leaf in spec.surfaces:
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


def _smoothing_parameters(value: Any) -> Array:
    try:
        sp = np.asarray(value, dtype=float).ravel()
    except (TypeError, ValueError):
        sp = np.array([np.nan])
    if not np.isfinite(sp).all():
        raise GeogamError(f"sp={value!r} must be finite numbers; a negative one is estimated.")
    return sp


def _smooth_call(text: str) -> Call | None:
    call = as_call(text)
    return call if call and call.name in SMOOTH_NAMES else None


def _read_smooth(
    call: Call, evaluate: Evaluator, shared: dict[str, str] | None, is_margin: bool = False
) -> tuple[str, SmoothSpec]:
    """The label and specification. Options of the whole term are moved into `shared`."""
    options = {}
    for name, text in call.options.items():
        if name not in _TERM_OPTIONS:
            options[name] = evaluate(text, option=True)
        elif shared is None or name in shared:
            raise GeogamError(f"Give {name}= once, on the whole term.")
        else:
            shared[name] = text
    if call.name == "vc" or not call.arguments:
        raise GeogamError("A smooth needs its variables, and vc() cannot stand inside another.")
    nested = [_smooth_call(argument) for argument in call.arguments]
    if call.name in ("te", "ti"):
        labels, parts = _read_margins(call, options, evaluate)
        product = Tensor if call.name == "te" else TensorInteraction
        spec = SmoothSpec(product, [name for part in parts for name in part.names], {}, parts)
    elif call.name == "ad" and len(nested) == 1 and nested[0]:
        _refuse_unknown(options, ["m"])
        label, inner = _read_smooth(nested[0], evaluate, shared)
        labels, spec = [label], SmoothSpec(AdaptiveSurface, inner.names, options, [inner])
    elif any(nested):
        raise GeogamError("Only te(), ti(), vc() and ad() can hold another smooth.")
    else:
        basis = options.pop("bs", "tp") if call.name == "s" else call.name
        labels, spec = (
            list(call.arguments),
            _leaf(basis, call.arguments, options, evaluate, is_margin),
        )
    return f"{call.name}({','.join(labels)})".replace("`", ""), spec


def _leaf(
    basis: Any, arguments: Any, options: dict[str, Any], evaluate: Evaluator, is_margin: bool
) -> SmoothSpec:
    kind = REGISTRY[one_of("bs", basis, REGISTRY)]
    if basis == "matern" and options.keys() & _MESH_OPTIONS:
        kind = MaternField
    elif basis == "matern" and "anisotropy" in options:
        raise GeogamError("anisotropy= needs a mesh. Give boundary=, tri= or n_triangles=.")
    names = [
        name + part
        for name in arguments
        for part in ((".x", ".y") if _is_points(name, evaluate) else ("",))
    ]
    if any(name.replace(".", "").isdigit() for name in names):
        raise GeogamError("A number is not a variable. Options need their names, as in k=20.")
    if len(set(names)) < len(names):
        raise GeogamError("A variable is repeated. Name each once.")
    parameters = inspect.signature(kind.build).parameters.values()
    needed = [p for p in parameters if p.kind < p.VAR_POSITIONAL and p.default is p.empty]
    if needed and len(needed) != len(names):
        raise GeogamError(
            f"This smooth takes {len(needed)} variable(s), not {len(names)}. "
            "te() joins smooths of different variables."
        )
    allowed = [p.name for p in parameters if p not in needed and p.kind != p.VAR_POSITIONAL]
    if all(p.kind != p.VAR_KEYWORD for p in parameters):
        _refuse_unknown(
            options, [*allowed, *(_MESH_OPTIONS[1:] if issubclass(kind, Surface) else ())]
        )
    if isinstance(options.get("k"), int) and options["k"] == -1:
        del options["k"]
    if is_margin and "k" in allowed and basis != "mrf" and not {"k", "knots"} & options.keys():
        options["k"] = 5 ** len(names)
    return SmoothSpec(kind, names, options, coarser=2.0 if is_margin else 1.0)


def _is_points(name: str, evaluate: Evaluator) -> bool:
    """Whether a name is a column of geometries, which stands for both its coordinates."""
    if name.strip("`") in evaluate.table:
        return evaluate.table.is_geometry(name.strip("`"))
    return holds_geometries((evaluate.scope or {}).get(name))


def _read_margins(
    call: Call, options: dict[str, Any], evaluate: Evaluator
) -> tuple[list[str], list[SmoothSpec]]:
    _refuse_unknown(options, ["k", "bs", "m", "d", "knots"])
    widths = np.atleast_1d(options.pop("d", [1] * len(call.arguments))).tolist()
    if (
        len(widths) < 2
        or any(w not in (1, 2, 3) for w in widths)
        or sum(widths) != len(call.arguments)
    ):
        raise GeogamError("A tensor product needs two or more margins, and d= must add up to them.")
    each = {}
    for name, value in options.items():
        each[name] = list(value) if isinstance(value, list | tuple | np.ndarray) else [value]
        each[name] *= len(widths) if len(each[name]) == 1 else 1
        if len(each[name]) != len(widths):
            raise GeogamError(f"{name}= needs one value, or one for each of {len(widths)} margins.")
    labels, parts, first = [], [], 0
    for place, width in enumerate(widths):
        arguments = call.arguments[first : (first := first + int(width))]
        own = {name: values[place] for name, values in each.items() if values[place] is not None}
        if inner := _smooth_call(arguments[0]):
            if own or width > 1:
                raise GeogamError(f"Give the options of {inner.name}() inside it.")
            label, part = _read_smooth(inner, evaluate, None, is_margin=True)
        else:
            basis = own.pop("bs", "cr")
            is_wide = width > 1 or _is_points(arguments[0], evaluate)
            basis = "tp" if is_wide and basis == "cr" else basis
            label, part = ",".join(arguments), _leaf(basis, arguments, own, evaluate, True)
        labels.append(label)
        parts.append(part)
    return labels, parts


def _refuse_unknown(options: dict[str, Any], allowed: Any) -> None:
    for name in options:
        if name not in allowed:
            known = list(dict.fromkeys([*allowed, *_TERM_OPTIONS[1:]]))
            raise GeogamError(
                f"There is no option {name!r} here; there are {listing(known, 20)}."
                + suggestion(name, known)
            )
