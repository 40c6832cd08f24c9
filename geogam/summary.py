"""A fit's summary, as tables, text and HTML."""

from __future__ import annotations

import textwrap
from collections.abc import Callable
from dataclasses import dataclass, field
from html import escape

import numpy as np
import pandas as pd

# These are loaded first, since threads that import parts of one package at once can fail.
import scipy.optimize
import scipy.sparse.csgraph
import scipy.spatial  # noqa: F401

from geogam.errors import GeogamError
from geogam.families.abilities import HasScale
from geogam.families.censored import Censored
from geogam.families.link_family import LinkFamily
from geogam.inference.bands import simultaneous
from geogam.inference.diagnostics.hazards import FittedHazards
from geogam.inference.diagnostics.moran import Autocorrelation
from geogam.inference.diagnostics.moran_statistic import MoranResult
from geogam.inference.diagnostics.neighbourhoods import Scheme, regions_of
from geogam.inference.hypotheses import significance
from geogam.inference.hypotheses.result import format_p
from geogam.inference.uncertainty.posteriors import Posteriors
from geogam.mesh.triangulation import Triangulation
from geogam.model.state import FittedModel
from geogam.patterns.pattern import PointPattern
from geogam.utils.notes import collecting_notes
from geogam.utils.parallel import overlapping

_MORAN_SITES = 100_000
_MANY_ROWS, _MOST_OVERLAPPED = 20_000, 15_000
_FORMATS: dict[str, Callable[..., str]] = {
    "estimate": "{:.5g}".format,
    "se": "{:.4g}".format,
    "edf": "{:.2f}".format,
    "ref_df": "{:.2f}".format,
    "statistic": "{:.2f}".format,
    "p_value": format_p,
    "scb_p_value": format_p,
}


@dataclass(repr=False)
class Summary:
    """A fit's summary, which prints as text and as HTML.

    Attributes
    ----------
    parametric : pandas.DataFrame
        Each coefficient's `estimate`, `se`, `statistic` and `p_value`.
    smooths : pandas.DataFrame
        Each smooth's `edf`, its test of being zero (`ref_df`, `statistic`, `p_value`), and the
        level at which a simultaneous band leaves zero (`scb_p_value`, `scb_method`).
    correlation : pandas.DataFrame or None
        The `estimate` and `se` of correlated errors' parameters.
    moran, moran_model : MoranResult or None
        Moran's I against independence, and against the fitted model. None without a spatial term.
    deviance_explained : float
        With several linear predictors, Cox and Snell's R².
    r_squared : float
        Adjusted for the effective degrees of freedom.
    heading, footing, notes : list of str
        The printed lines before and after the tables.

    Examples
    --------
    >>> from geogam import datasets, gam
    >>> fit = gam("value ~ s(rooms)", datasets.boston().data)
    >>> round(fit.summary().deviance_explained, 1)
    0.6
    """

    heading: list[str]
    parametric: pd.DataFrame
    smooths: pd.DataFrame
    correlation: pd.DataFrame | None
    moran: MoranResult | None
    deviance_explained: float
    r_squared: float
    footing: list[str]
    notes: list[str]
    moran_model: MoranResult | None

    @property
    def _is_serial(self) -> bool:
        return self.correlation is not None and "rho" in self.correlation.index

    def _tables(self) -> list[tuple[str, pd.DataFrame]]:
        tables = [
            ("Parametric coefficients", self.parametric),
            ("Smooth terms", self.smooths),
            ("AR1 errors" if self._is_serial else "Matérn errors", self.correlation),
        ]
        return [
            (
                title,
                pd.DataFrame(
                    {name: [_cell(name, value) for value in table[name]] for name in table},
                    table.index,
                ),
            )
            for title, table in tables
            if table is not None and len(table)
        ]

    def __repr__(self) -> str:
        tables = [f"{title}:\n{_as_text(table)}" for title, table in self._tables()]
        notes = [textwrap.fill(f"Note: {note}", 100, subsequent_indent="  ") for note in self.notes]
        return "\n\n".join(
            filter(
                None, ["\n".join(self.heading), *tables, "\n".join(self.footing), "\n".join(notes)]
            )
        )

    def _repr_html_(self) -> str:
        def paragraph(lines: list[str]) -> str:
            return f"<p>{'<br>'.join(map(escape, lines))}</p>"

        tables = [
            f"<p><strong>{title}</strong></p>{table.to_html(border=0)}"
            for title, table in self._tables()
        ]
        notes = "".join(f"<li>{escape(note)}</li>" for note in self.notes)
        body = [
            paragraph(self.heading),
            *tables,
            paragraph(self.footing),
            f"<ul>{notes}</ul>" * bool(notes),
        ]
        # The classes stop MathJax from typesetting what stands between two $ signs in a name.
        return f'<div class="geogam-summary tex2jax_ignore mathjax_ignore">{"".join(body)}</div>'


def _cell(column: str, value: object) -> str:
    return "-" if pd.isna(value) else _FORMATS.get(column, str)(value)


def _as_text(table: pd.DataFrame) -> str:
    rows = [
        ["", *table.columns],
        *([str(label), *row] for label, row in zip(table.index, table.to_numpy())),
    ]
    widths = [max(map(len, column)) for column in zip(*rows)]
    return "\n".join(
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in rows
    )


def _moran_lines(textbook: MoranResult | None, against_model: MoranResult | None) -> list[str]:
    if textbook is None or against_model is None:
        return []
    p_value = f"p = {format_p(against_model.p_value)}".replace("= <", "< ")
    return [
        repr(textbook).split("\n")[0],
        f"Under this model its expectation is {against_model.expected:.4g}, not "
        f"{textbook.expected:.2g}: {p_value} (analytic, two-sided)",
    ]


def _mesh_sizes(model: FittedModel) -> list[str]:
    users: dict[Triangulation, list[str]] = {}
    for term in model.terms:
        for _, mesh in term.basis.smooth.meshes():
            users.setdefault(mesh, []).append(term.label)
    return [
        f"Mesh of {labels[0]}{f' and {len(labels) - 1} more' * (len(labels) > 1)}: "
        f"{len(mesh.triangles):,} triangles, {len(mesh.vertices):,} vertices"
        for mesh, labels in users.items()
    ]


def _pattern_lines(model: FittedModel, pattern: PointPattern) -> list[str]:
    """A deviance would depend on the size of the cells."""
    estimate, rows = model.estimate, model.observations
    area = rows.weights.sum() * pattern.cells / len(rows.y)
    return [
        f"n = {len(pattern.points):,} points, total edf = {estimate.edf:.2f}, log-likelihood = "
        f"{estimate.log_likelihood:.1f}",
        f"Window of {area:,.6g} {pattern.area_unit}, integrated over {pattern.cells:,} cells",
    ]


def _hazard_lines(model: FittedModel) -> list[str]:
    estimate, rows = model.estimate, model.observations
    y, concordance = rows.y[rows.weights > 0], FittedHazards.of(model, "This").concordance()
    strata = f" in {len(np.unique(y['stratum'])):,} strata" * bool(model.recipe.strata)
    return [
        f"n = {estimate.count:,}{strata}, {y['event'].sum():,.0f} events, total edf = "
        f"{estimate.edf:.2f}, concordance = {concordance:.3f}",
        f"Log partial likelihood = {estimate.log_likelihood:.2f}",
    ]


def _censoring_lines(model: FittedModel, family: Censored) -> list[str]:
    rows = model.observations
    counts = family.counts(rows.y[rows.weights > 0])
    found = ", ".join(f"{count:,} {name}" for name, count in counts.items() if count) or "none"
    return [f"Censored rows{' in the sample' * model.sampled}: {found}"]


def _smooth_tests(posteriors: Posteriors, with_bands: bool) -> tuple[pd.DataFrame, list[str]]:
    """The table of smooths, and the notes on it."""
    if not with_bands:
        return significance.smooth_table(posteriors.model), []
    with collecting_notes():
        tests = simultaneous.band_tests(posteriors)
    notes = [
        f"Bands for {', '.join(group.index)}: {remark}." for remark, group in tests.groupby("note")
    ]
    return significance.smooth_table(posteriors.model).join(tests.drop(columns="note")), notes


@dataclass
class _MoranTests:
    independent: MoranResult | None = None
    against_model: MoranResult | None = None
    notes: list[str] = field(default_factory=list)

    @classmethod
    def of(cls, model: FittedModel) -> _MoranTests:
        """A test that cannot be made leaves a note that says why."""
        found = cls()
        if model.pattern is not None or not (model.sites or regions_of(model)):
            return found
        try:
            neighbours = Autocorrelation(model, Scheme(limit=_MORAN_SITES))
            found.independent = neighbours.test("independent", "greater")
            found.against_model = neighbours.test("model", "two-sided")
            remarks = found.independent.notes
            found.notes = [f"Moran's I: {remark[0].lower()}{remark[1:]}" for remark in remarks]
        except GeogamError as error:
            found.notes = [str(error)]
        return found


def _gains_from_overlap(model: FittedModel) -> bool:
    """A small model's work is mostly Python's, which threads cannot share. A very large one keeps
    the cores busy as it is, and would need the memory for all the tasks at once.
    """
    size, is_factored = model.coordinates.size, model.estimate.covariance is None
    return (is_factored or model.estimate.count > _MANY_ROWS) and size <= _MOST_OVERLAPPED


def summarise(
    posteriors: Posteriors, find_aic: Callable[[], float], with_bands: bool, with_moran: bool
) -> Summary:
    model = posteriors.model
    estimate, family = model.estimate, model.estimate.family
    with overlapping(_gains_from_overlap(model)) as tasks:
        wait_for_aic = tasks.start(find_aic)
        wait_for_moran = tasks.start(lambda: _MoranTests.of(model) if with_moran else _MoranTests())
        smooths, band_notes = _smooth_tests(posteriors, with_bands)
        aic, moran = wait_for_aic(), wait_for_moran()
    explained = 1 - estimate.deviance / estimate.null_deviance
    goodness = f"deviance explained = {explained:.1%}"
    if not isinstance(
        family, LinkFamily
    ):  # Cox and Snell's R², which for a constant sd is the usual one
        explained = -np.expm1((estimate.deviance - estimate.null_deviance) / estimate.count)
        goodness = f"likelihood-ratio R² = {explained:.3f}"
    elif family.has_plain_response and not family.has_classes:
        goodness += f", adjusted R² = {estimate.r_squared:.3f}"
    formulas = [formula] if isinstance(formula := model.recipe.formula, str) else formula
    lefts = ["Formula: ", *(f"         {name} " for name in family.predictor_names[1:])]
    criterion = model.settings.method
    criterion = "UBRE" if criterion == "GCV" and not estimate.scale_estimated else criterion
    steps = max(len(estimate.trace) - 1, 0)
    sizes = [f"n = {estimate.count:,}, total edf = {estimate.edf:.2f}, {goodness}"]
    r_squared = estimate.r_squared
    if model.pattern is not None:
        sizes, explained, r_squared = _pattern_lines(model, model.pattern), np.nan, np.nan
    elif isinstance(family, Censored):
        sizes += _censoring_lines(model, family)
    elif family.is_relative:
        sizes = _hazard_lines(model)
    footing = [
        *sizes,
        f"{criterion} score = {estimate.score:.6g}"
        + f", scale = {estimate.scale:.5g}"
        * (isinstance(family, HasScale) and family.has_plain_response)
        + f", AIC = {aic:.1f}" * family.has_likelihood,
        *_mesh_sizes(model),
        f"Converged in {steps} iteration{'s' * (steps != 1)}."
        if estimate.converged
        else f"NOT CONVERGED: {estimate.reason}.",
        *_moran_lines(moran.independent, moran.against_model),
    ]
    errors = model.correlation
    return Summary(
        heading=[
            *(
                left + " ".join(text[text.index("~") * (j > 0) :].split())
                for j, (left, text) in enumerate(zip(lefts, formulas))
            ),
            f"Family: {family.description()}",
        ],
        parametric=significance.parametric_table(model),
        smooths=smooths,
        correlation=None
        if errors is None
        else pd.DataFrame({"estimate": errors.params, "se": errors.se}),
        moran=moran.independent,
        deviance_explained=explained,
        r_squared=r_squared,
        footing=footing,
        notes=[*model.notes, *band_notes, *moran.notes],
        moran_model=moran.against_model,
    )
