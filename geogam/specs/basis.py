"""Read one basis with its variables and options: a smooth that holds no other."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import pandas as pd

from geogam.errors import GeogamError
from geogam.formula.evaluate import Evaluator
from geogam.formula.functions import Labels
from geogam.smooths import REGISTRY
from geogam.smooths.base import Options, Smoother
from geogam.smooths.level_curves import FactorSmooth
from geogam.smooths.matern_field import MaternField
from geogam.smooths.public import USERS_SMOOTHS
from geogam.smooths.surface import Surface
from geogam.specs.options import is_unset, keys_of, refuse_unknown
from geogam.specs.polygons import with_named_polygons
from geogam.specs.spec import MESH_OPTIONS, SmoothSpec
from geogam.tables.columns import kind_of
from geogam.tables.coordinates import holds_geometries
from geogam.utils.arguments import one_of
from geogam.utils.notes import note, warn

_SOAP_FILMS = ("so", "sw", "sf")


def read_basis(
    basis: object,
    arguments: Sequence[str],
    options: Options,
    evaluate: Evaluator,
    is_margin: bool,
    is_named: bool,
) -> SmoothSpec:
    """`is_named` says that `bs=` gave the basis, which may then be one of the user's own."""
    single = {
        n: v[0] if isinstance(v, list) and len(v) == 1 and n in "km" else v
        for n, v in options.items()
    }
    options = {name: value for name, value in single.items() if not is_unset(name, value)}
    basis = basis[0] if isinstance(basis, list) and len(basis) == 1 else basis
    if is_named and isinstance(basis, str) and basis in USERS_SMOOTHS:
        kind: type[Smoother] = USERS_SMOOTHS[basis]
        if basis in (*REGISTRY, *_SOAP_FILMS):
            note(f"bs={basis!r} is your own smooth, and not the built-in one of that name.")
    else:
        kind, options = _built_in(basis, options)
    names = _variable_names(arguments, (".y", ".x") if kind.on_sphere else (".x", ".y"), evaluate)
    if kind.has_fixed_levels and len(names) == 1:
        options = with_named_polygons(options, names[0], evaluate)
    if kind is FactorSmooth:
        names.sort(key=lambda name: _is_factor(evaluate(name)))
    parameters = kind.parameters()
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
        refuse_unknown(options, [*allowed, *([*MESH_OPTIONS[1:], "degrees"] * kind.is_meshed)])
    if (
        is_margin
        and "k" in allowed
        and not kind.has_fixed_levels
        and not {"k", "knots"} & options.keys()
    ):
        options["k"] = 5 ** len(names)
    return SmoothSpec(kind, names, options, coarser=2.0 if is_margin else 1.0)


def _built_in(basis: object, options: Options) -> tuple[type[Smoother], Options]:
    if isinstance(basis, str) and basis in _SOAP_FILMS:
        return Surface, _soap_options(basis, options)
    kind = REGISTRY[one_of("bs", basis, REGISTRY | USERS_SMOOTHS)]
    if basis == "matern" and options.keys() & MESH_OPTIONS:
        return MaternField, options
    if basis == "matern" and "anisotropy" in options:
        raise GeogamError("anisotropy= needs a mesh. Give boundary=, tri= or n_triangles=.")
    if basis == "matern" and "degrees" in options:
        raise GeogamError(
            "degrees= needs a mesh. Give boundary=, tri= or n_triangles=, or use "
            "distance='great_circle'."
        )
    return kind, options


def _variable_names(
    arguments: Sequence[str], axes: tuple[str, str], evaluate: Evaluator
) -> list[str]:
    names = [
        name + axis for name in arguments for axis in (axes if is_points(name, evaluate) else [""])
    ]
    if any(name.replace(".", "").isdigit() for name in names):
        raise GeogamError("A number is not a variable. Options need their names, as in k=20.")
    if len(set(names)) < len(names):
        raise GeogamError("A variable is repeated. Name each once.")
    return names


def is_points(name: str, evaluate: Evaluator) -> bool:
    """Whether a name is a column of geometries, which stands for both its coordinates."""
    if name.strip("`") in evaluate.table:
        return evaluate.table.is_geometry(name.strip("`"))
    return holds_geometries((evaluate.scope or {}).get(name))


def _is_factor(value: object) -> bool:
    is_labelled = isinstance(value, pd.Series) and kind_of(value) in ("text", "category")
    return is_labelled or isinstance(value, Labels)


def _check_thinning(xt: object, thins_knots: bool) -> None:
    if not thins_knots:
        raise GeogamError("This basis takes no xt=. Leave it out.")
    if keys_of(xt, ("max.knots", "seed")):
        note(
            "xt= was not used: up to 2,000 knots are taken at even steps, unless knots= gives them."
        )


def _soap_options(basis: str, options: Options) -> Options:
    """The options of the `bps` surface that stands in for a soap film."""
    if basis == "sf":
        raise GeogamError(
            "bs='sf', a soap film's boundary part, needs no term of its own here: bs='sw' or 'so' "
            "is fitted as the whole surface. Leave this term out."
        )
    refuse_unknown(options, ["xt", "k", "knots", "m"])
    boundary = keys_of(options.get("xt", {}), ("bnd", "nmax", "bndSpec")).get("bnd")
    if boundary is None:
        raise GeogamError(f"bs={basis!r} needs its boundary: xt=list(bnd=B).")
    loops = boundary if isinstance(boundary, list) else [boundary]
    if any(isinstance(loop, Mapping | pd.DataFrame) and "f" in loop for loop in loops):
        warn("Known values on the boundary (f) are not used: the surface is free at the coast.")
    note("The soap film was fitted as bps() on its boundary, which needs no k or knots.")
    return {"boundary": boundary}
