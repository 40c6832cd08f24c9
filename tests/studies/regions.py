"""Disease maps with islands, sums over areas, and point patterns."""

import geopandas
import numpy as np
import pandas as pd
import shapely

from geogam import PointProcess, gam
from geogam.datasets.fields import sum_of_waves
from tests import shared_data
from tests.studies.common import mse


def squares(side, islands=0):
    column, row = np.mgrid[:side, :side].reshape(2, -1)
    column, row = np.r_[column, [side + 1] * islands], np.r_[row, 2 * np.arange(islands)]
    return shapely.box(column, row, column + 1, row + 1)


def scaled_field(side, random):
    """A draw of the intrinsic field on a lattice, with a typical variance of one."""
    waves = np.cos(np.pi * np.outer(np.arange(side) + 0.5, np.arange(side)) / side)
    waves /= np.linalg.norm(waves, axis=0)
    steps = 2 - 2 * np.cos(np.pi * np.arange(side) / side)
    spectrum = 1 / np.r_[np.inf, np.add.outer(steps, steps).ravel()[1:]].reshape(side, side)
    typical = np.exp(np.log(waves**2 @ spectrum @ waves.T**2).mean())
    return (
        waves @ (np.sqrt(spectrum / typical) * random.normal(size=(side, side))) @ waves.T
    ).ravel()


def disease_map(seed, side=10, islands=5, expected=10, share=0.7):
    random, count = np.random.default_rng(seed), side**2 + islands
    spatial = np.r_[scaled_field(side, random), random.normal(size=islands)]
    effects = 0.5 * (np.sqrt(share) * spatial + np.sqrt(1 - share) * random.normal(size=count))
    data = geopandas.GeoDataFrame({"region": np.arange(count)}, geometry=squares(side, islands))
    data["x"], data["expected"] = random.normal(size=count), random.gamma(2, expected / 2, count)
    data["truth"] = 0.2 * data.x + effects
    return data.assign(cases=random.poisson(data.expected * np.exp(data.truth)))


def disease_run(seed, basis, expected, share):
    data = disease_map(seed, expected=expected, share=share)
    fit = gam(f"cases ~ x + s(region, bs='{basis}') + offset(log(expected))", data, "poisson")
    found = []
    for estimate in ("mode", "mean"):
        table = fit.predict(data.assign(expected=1), se=True, estimate=estimate)
        covered = np.exp(data.truth).between(table.lower, table.upper)
        found += [covered.mean(), covered[100:].mean()]
    return found


def regions(study):
    for basis, expected, share in [
        ("bym2", 10, 0.7),
        ("bym2", 3, 0.7),
        ("bym2", 10, 0.2),
        ("mrf", 10, 1),
    ]:
        mode, islands, mean, _ = study.replicate(disease_run, 200, basis, expected, share).mean()
        name = f"{basis}, {expected} cases expected, share {share}"
        beside = f"islands {islands:.3f}; posterior mean {mean:.3f}"
        study.report(f"{name}: limits of the risks cover", mode, 0.92, 0.98, beside=beside)


def cells_in_regions(seed, regions=12, each=5, reach=0.2, grain=0.03):
    """A Matérn field, uneven population, and a covariate whose own range is the `grain`."""
    random, side = np.random.default_rng(seed), regions * each
    column, row = np.mgrid[:side, :side].reshape(2, -1)
    points = (np.column_stack([column, row])[None] + 0.5) / side

    def field(reach):
        return sum_of_waves(points / reach, 1.0, 0, random)[0]

    cells = pd.DataFrame(points[0], columns=["east", "north"])
    cells = cells.assign(region=column // each * regions + row // each, x=field(grain))
    cells["people"] = np.exp(0.5 * field(0.05))
    cells["truth"] = 0.5 + 0.5 * cells.x + 0.5 * field(reach)
    cells["count"] = random.poisson(cells.people * np.exp(cells.truth))
    rules = dict.fromkeys(["east", "north", "x"], "mean") | {"people": "sum", "count": "sum"}
    return cells.groupby("region", as_index=False).agg(rules), cells.drop(columns="count")


def areas_run(seed, reach, grain):
    data, cells = cells_in_regions(seed, reach=reach, grain=grain)
    formula = "count ~ x + bps(east, north, boundary=B) + offset(log(people))"
    options = {"family": "poisson", "scope": {"B": shapely.box(0, 0, 1, 1)}}
    summed = gam(formula, data[["region", "count"]], grid=cells, within="region", **options)
    middles = data[["east", "north", "people", "count"]]
    others = gam(formula, middles, grid=cells, **options), gam(formula, data, **options)
    slope = summed.summary(scb=False, moran=False).parametric.loc["x"]
    unit = cells.assign(people=1)
    found = summed.predict(unit, "link", se=True, estimate="mean")
    errors = [np.sqrt(mse(fit.predict(unit, "link"), cells.truth)) for fit in (summed, *others)]
    return [
        *errors,
        abs(slope.estimate - 0.5) < 1.96 * slope.se,
        cells.truth.between(found.lower, found.upper).mean(),
        summed.total()["fit"].item() / data["count"].sum(),
        summed.converged,
    ]


def areas(study):
    designs = {
        # The field's range, the covariate's, and any known miss.
        "x differs cell by cell": (0.2, 0.003, None),
        "x in patches": (0.2, 0.03, 0.51),
        "x in patches, rough field": (0.05, 0.03, 0.78),
    }
    for name, (reach, grain, known) in designs.items():
        table = study.replicate(areas_run, 100 if "patches" in name else 200, reach, grain)
        ours, centred, averaged, slope, covered, total, converged = table.mean()
        beside = f"errors {ours:.3f} and {centred:.3f}; with each region's mean x, {averaged:.3f}"
        study.report(
            f"{name}: error over a centroid fit's", ours / centred, None, 0.5, beside, known
        )
        study.report(f"{name}: the slope's limits cover", slope, 0.92)
        study.report(f"{name}: the cells' limits cover", covered, 0.92, 0.98)
        study.report(f"{name}: the cells' total over the observed", total, 0.99, 1.01)
        study.report(f"{name}: fits that converged", converged, 1)


def held_out_score(fit, points):
    total = fit.total(estimate="mode")["fit"].item()
    return (np.log(fit.predict(points)).sum() - total) / len(points)


def cox_pattern(seed, points=600, sd=1.0):
    random = np.random.default_rng(seed)
    column, row = np.mgrid[:100, :100].reshape(2, -1)
    cells = pd.DataFrame({"x": (column + 0.5) / 100, "y": (row + 0.5) / 100})
    cells["z"], field = (
        sum_of_waves(cells.to_numpy()[None] / r, 1.0, 0, random)[0] for r in (0.03, 0.1)
    )
    weights = np.exp(0.5 * cells.z + sd * field)
    cells["truth"] = np.log(points * weights / weights.mean())
    found = cells.loc[cells.index.repeat(random.poisson(np.exp(cells.truth) / 1e4)), ["x", "y"]]
    return (found + random.uniform(-0.005, 0.005, found.shape)).reset_index(drop=True), cells


def pattern_run(seed):
    points, cells = cox_pattern(seed)
    fit = gam("~ z + bps(x, y)", points, PointProcess(shapely.box(0, 0, 1, 1)), grid=cells)
    slope = fit.summary(scb=False).parametric.loc["z"]
    found, total = fit.predict(cells, "link", se=True, estimate="mean"), fit.total().iloc[0]
    k = fit.k_function([0.02, 0.05, 0.1])
    return [
        abs(slope.estimate - 0.5) < 1.96 * slope.se,
        cells.truth.between(found.lower, found.upper).mean(),
        total.lower < 600 < total.upper,
        k.k.between(k.lower, k.upper).mean(),
    ]


def patterns(study):
    slope, intensity, total, k = study.replicate(pattern_run, 100).mean()
    study.report("Cox process: the slope's limits cover", slope, 0.9)
    study.report("Cox process: limits of the log intensity cover", intensity, 0.92, 0.98)
    study.report("Cox process: limits of the expected count cover", total, 0.9)
    study.report("Cox process: K is within its envelope", k, 0.9)
    if not shared_data.FOLDER.is_dir():
        return
    grid, trees = (
        pd.read_csv(shared_data.FOLDER / f"points/bei_{n}.csv") for n in ("grid", "points")
    )
    plot = shapely.box(0, 0, 1000, 500)
    fit = gam("~ bps(x, y)", trees[::2], PointProcess(plot), grid=grid)
    options = {"grid": grid, "scope": {"same": fit.mesh("bps(x,y)")}}
    finer = gam("~ bps(x, y, tri=same)", trees[::2], PointProcess(plot, 1.25), **options)
    scores = [held_out_score(own, trees[1::2]) for own in (fit, finer)]
    study.report("bei: held-out log-likelihood a point", scores[0], -5.8, beside="kernel −5.854")
    study.report("bei: its change with half the spacing", scores[1] - scores[0], -0.005, 0.005)
