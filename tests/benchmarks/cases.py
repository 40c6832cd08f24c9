"""The benchmark's models. mgcv.R has mgcv's side under the same names."""

import sys
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
import shapely

from geogam import GaussianLS, Matern, NegBin, bam, datasets, gam, triangulate
from tests import shared_data
from tests.benchmarks.notebook import yearly_counts
from tests.studies import regions


@dataclass
class Case:
    title: str
    data: Callable
    fit: Callable
    rival: str | None = None
    required: float | None = None
    """The least speed-up over mgcv."""
    known_ratio: float | None = None
    """A lower one that docs/benchmarks.md records as a miss."""
    seconds: float = np.inf
    megabytes: float = np.inf
    repeats: int = 1
    rounds: int = 1
    """How often geogam and its rival take turns, so that both meet the machine in every state."""
    shared: bool = False
    error: Callable | None = None
    """Of the fit and the data, if it is a prediction error; it is then timed with the fit."""
    most_error: float = np.inf
    as_accurate: bool = False
    """Whether the error may not be above the rival's."""
    known_error_ratio: float = 1.0
    """Above one if that is a miss that docs/benchmarks.md records: how far above it is."""
    baseline: tuple[str, float] | None = None
    """Another case, and how many times as long as that this one may take."""
    write: Callable | None = None
    """Puts more files in the folder that the data's `attrs["folder"]` will name."""


def additive_data(n):
    random = np.random.default_rng(0)
    data = pd.DataFrame(random.random((n, 4)), columns=["x0", "x1", "x2", "x3"])
    peaks = (
        0.2 * data.x2**11 * (10 * (1 - data.x2)) ** 6
        + 10 * (10 * data.x2) ** 3 * (1 - data.x2) ** 10
    )
    truth = 2 * np.sin(np.pi * data.x0) + np.exp(2 * data.x1) + peaks
    return data.assign(truth=truth, y=random.normal(truth, 2))


def additive(data):
    return gam("y ~ " + " + ".join(f"s(x{j}, bs='cr')" for j in range(4)), data)


def geoadditive(data, fitter=gam):
    formula = "y ~ s(x1, bs='cr') + s(x2, bs='cr') + s(x3, bs='cr') + bps(lon, lat, boundary=B)"
    return fitter(formula, data, "poisson", scope={"B": datasets.horseshoe_boundary()})


def with_summary(data):
    fit = geoadditive(data)
    fit.summary()
    return fit


def varying(data):
    formula = "y ~ 0 + vc(x0, bps(lon, lat, tri=T, d=3)) + vc(x1, bps(lon, lat, tri=T, d=3))"
    return gam(formula, data, "poisson", scope={"T": shared_data.mesh("hs_gsvcm1")})


def tampa(data):
    formula = shared_data.tampa()[1] + " + bps(Lon, Lat, boundary=B)"
    return gam(formula, data, NegBin(), scope={"B": shared_data.TAMPA_OUTLINE})


def florida(data):
    return gam(
        shared_data.florida("d=3")[1], data, NegBin(), scope={"T": shared_data.mesh("florida")}
    )


def correlated(data):
    return gam("y ~ s(east) + s(north)", data, correlation=Matern("east", "north", by="year"))


def two_surfaces_data(n=20_000):
    """Smooth truths on a square, which suit a thin plate spline. `spread` is the true log sd."""
    random = np.random.default_rng(0)
    lon, lat = random.random((2, n))
    truth = np.sin(5 * lon) * np.cos(4 * lat) + np.exp(-20 * ((lon - 0.7) ** 2 + (lat - 0.6) ** 2))
    spread = np.sin(3 * lon + 4 * lat) / 2 + np.exp(-15 * ((lon - 0.3) ** 2 + (lat - 0.7) ** 2)) - 1
    y = random.normal(truth, np.exp(spread))
    return pd.DataFrame({"lon": lon, "lat": lat, "y": y, "truth": truth, "spread": spread})


def horseshoe_spread_data(n=20_000):
    data = datasets.horseshoe(n)
    data["spread"] = np.sin(data.truth) / 2 - 1
    return data.assign(y=np.random.default_rng(1).normal(data.truth, np.exp(data.spread)))


def two_surfaces(data, boundary=None):
    surface = "bps(lon, lat)" if boundary is None else "bps(lon, lat, boundary=boundary)"
    return gam([f"y ~ {surface}", f"~ {surface}"], data, GaussianLS())


def biomass_index(data):
    fit = gam("density ~ s(log(depth)) + factor(year) + st(bps(X, Y), year)", data, "tweedie")
    grid = shared_data.survey("qcs_grid").merge(data[["year"]].drop_duplicates(), "cross")
    grid["depth"] = grid.depth.clip(data.depth.min(), data.depth.max())
    assert (fit.total(grid, area=4, by="year", outside="nearest")["lower"] > 0).all()
    return fit


def link_error(fit, data):
    """Over both predictors, if there are two."""
    truth = data[["truth", "spread"]] if "spread" in data else data.truth
    return np.sqrt(np.mean((fit.predict(data, "link").to_numpy() - truth.to_numpy()) ** 2))


def satellite(data):
    box = shapely.box(data.lon.min(), data.lat.min(), data.lon.max(), data.lat.max())
    return gam("temp ~ bps(lon, lat, boundary=B)", data[data.train == 1], scope={"B": box})


def under_the_clouds(fit, data):
    new = data[data.train == 0]
    table = fit.predict(new, interval="prediction")
    coverage = new.temp.between(table.lower, table.upper).mean()
    print(f"95% prediction intervals cover {coverage:.3f}", file=sys.stderr)
    assert 0.93 <= coverage <= 0.97
    return np.sqrt(np.mean((table["fit"] - new.temp) ** 2))


def fine_mesh(data, times=1):
    mesh = triangulate(datasets.horseshoe_boundary(), 5900 * times + 1000 * (times > 1))
    assert len(mesh.vertices) >= 3000 * times
    return gam(
        "y ~ s(x1) + s(x2) + s(x3) + bps(lon, lat, tri=T)", data, "poisson", scope={"T": mesh}
    )


def relief(x, y):
    return np.sin(9 * x) * np.cos(7 * y)


def intensity(x, y):
    return 1 + relief(x, y) ** 2 + np.sin(4 * x + 5 * y)


def survey_on_a_raster(n=5000):
    random = np.random.default_rng(0)
    x, y = random.random((2, n))
    counts = random.poisson(np.exp(intensity(x, y)))
    return pd.DataFrame({"x": x, "y": y, "elev": relief(x, y), "count": counts})


def fit_the_survey(data):
    formula = "count ~ s(elev) + bps(x, y, boundary=B, n_triangles=2000)"
    return gam(formula, data, "poisson", scope={"B": shapely.box(0, 0, 1, 1)})


def geotiff(side):
    def write(folder):
        import rioxarray  # noqa: F401
        import xarray

        centres = (np.arange(side) + 0.5) / side
        x, y = xarray.DataArray(centres, {"x": centres}), xarray.DataArray(centres, {"y": centres})
        relief(x, y).T.astype("float32").rio.to_raster(folder / "elev.tif")

    return write


def every_cell(fit, data):
    found = fit.predict(data.attrs["folder"] / "elev.tif", se=True, estimate="mean")
    assert np.isfinite(found["se"]).all()
    some = found["fit"][::10, ::10]
    return float(np.sqrt(((np.log(some) - intensity(some.x, some.y)) ** 2).mean()))


def lattice_of_regions(side):
    return lambda: pd.DataFrame(regions.disease_map(0, side, 0).drop(columns="geometry"))


def bym2(data):
    polygons = dict(enumerate(regions.squares(round(len(data) ** 0.5))))
    formula = "cases ~ x + s(region, bs='bym2', polygons=P) + offset(log(expected))"
    return gam(formula, data, "poisson", scope={"P": polygons})


def error_of_the_risks(fit, data):
    return np.sqrt(np.mean((np.log(fit.fitted / data.expected) - data.truth) ** 2))


def cells_of_regions(each):
    def cells():
        data, table = regions.cells_in_regions(0, 55, each)
        return table.merge(data[["region", "count"]])

    return cells


def summed(cells):
    data = cells[["region", "count"]].drop_duplicates()
    formula = "count ~ x + bps(east, north) + offset(log(people))"
    return gam(formula, data, "poisson", grid=cells, within="region")


def error_of_the_cells(fit, cells):
    return np.sqrt(np.mean((np.log(fit.predict() / cells.people) - cells.truth) ** 2))


def hazards(data):
    return gam("Surv(time, died) ~ treated + s(age) + bps(east, north)", data, "cox.ph")


def error_of_the_ratios(fit, data):
    return np.std(np.log(fit.fitted) - data.truth)


def yearly_fields(data):
    formula = "y ~ x + st(matern(east, north, boundary=B, n_triangles=100), year)"
    return gam(formula, data, "poisson", scope={"B": shapely.box(0, 0, 1, 1)})


def counts(n):
    return lambda: datasets.geoadditive(n)


def coefficients(n):
    def inside_the_mesh():
        data = datasets.varying_coefficients(int(1.05 * n), "poisson")
        return data[shared_data.mesh("hs_gsvcm1").contains(data.lon, data.lat)].head(n)

    return inside_the_mesh


MILLION = 1_000_000
CASES = {
    "additive_small": Case(
        "4 cubic smooths, n = 2,000",
        lambda: additive_data(2000),
        additive,
        "gam",
        6.5,
        repeats=21,
        rounds=9,
    ),
    "additive_large": Case(
        "the same, n = 1e6",
        lambda: additive_data(MILLION),
        additive,
        "bam",
        3.2,
        megabytes=1500,
        repeats=5,
    ),
    "horseshoe_small": Case(
        "Poisson, 3 smooths + surface, n = 2,000",
        counts(2000),
        geoadditive,
        "gam, soap",
        1.5,
        repeats=5,
    ),
    "horseshoe_medium": Case("the same, n = 250,000", counts(250_000), geoadditive),
    "horseshoe_large": Case(
        "the same, n = 1e6", counts(MILLION), geoadditive, "bam, soap", 3, megabytes=1500
    ),
    "horseshoe_summary": Case("the same, and summary()", counts(MILLION), with_summary),
    "varying_medium": Case(
        "2 varying coefficients, n = 1e5",
        coefficients(100_000),
        varying,
        "bam, k = 182",
        5,
        repeats=3,
        shared=True,
    ),
    "varying_large": Case(
        "the same, n = 1e6",
        coefficients(MILLION),
        varying,
        "bam, k = 182",
        5,
        megabytes=1500,
        shared=True,
    ),
    "tampa": Case(
        "Tampa, default mesh", lambda: shared_data.tampa()[0], tampa, "gam, k = 300", 3, shared=True
    ),
    "florida": Case(
        "Florida, 7 surfaces, d = 3",
        lambda: shared_data.florida("")[0],
        florida,
        "bam, k = 300",
        6.5,
        shared=True,
    ),
    "correlated": Case(
        "Matérn errors, 100 sites x 10",
        lambda: datasets.matern_errors(100, 10),
        correlated,
        "gamm",
        5,
        repeats=3,
    ),
    "two_surfaces_horseshoe": Case(
        "Location-scale, 2 surfaces, horseshoe, n = 20,000",
        horseshoe_spread_data,
        lambda data: two_surfaces(data, datasets.horseshoe_boundary()),
        "gam, k = 100",
        5,
        as_accurate=True,
    ),
    "two_surfaces": Case(
        "the same, smooth surfaces on a square",
        two_surfaces_data,
        two_surfaces,
        "gam, k = 100",
        5,
        as_accurate=True,
        known_error_ratio=1.005,
    ),
    "pcod": Case(
        "Tweedie, 9 yearly fields and their index, n = 2,143",
        lambda: shared_data.survey("pcod"),
        biomass_index,
        seconds=48 / 5,
        shared=True,
    ),
    "years_same_error": Case(
        "Poisson, 20 yearly fields of 500 sites",
        lambda: yearly_counts(20),
        yearly_fields,
        "TMB",
        5,
        as_accurate=True,
    ),
    "years_same_mesh": Case(
        "the same, with TMB on as many triangles",
        lambda: yearly_counts(20),
        yearly_fields,
        "TMB",
        0.5,
    ),
    "fine_mesh": Case(
        "Poisson, 3,000 vertices, n = 50,000", counts(50_000), fine_mesh, seconds=60, megabytes=677
    ),
    "finer_mesh": Case(
        "the same, 30,000 vertices",
        counts(50_000),
        lambda data: fine_mesh(data, 10),
        baseline=("fine_mesh", 30),
    ),
    "satellite": Case(
        "Satellite, default mesh, n = 105,569",
        lambda: shared_data.survey("satellite"),
        satellite,
        "GPBoost",
        8,
        megabytes=3000,
        shared=True,
        error=under_the_clouds,
        most_error=1.6,
    ),
    "raster_small": Case(
        "Poisson means and errors on a GeoTIFF, 1e6 cells",
        survey_on_a_raster,
        fit_the_survey,
        error=every_cell,
        write=geotiff(1000),
    ),
    "raster": Case(
        "the same, 1e7 cells",
        survey_on_a_raster,
        fit_the_survey,
        megabytes=1500,
        error=every_cell,
        baseline=("raster_small", 11),
        write=geotiff(3163),
    ),
    "bym2": Case(
        "BYM2, 10,000 regions", lattice_of_regions(100), bym2, "TMB", 1, error=error_of_the_risks
    ),
    "bym2_large": Case(
        "the same, 100,000 regions",
        lattice_of_regions(317),
        bym2,
        error=error_of_the_risks,
        baseline=("bym2", 30),
    ),
    "within_small": Case(
        "Counts in 3,025 regions of 250,000 cells",
        cells_of_regions(9),
        summed,
        error=error_of_the_cells,
    ),
    "within": Case(
        "the same, 1e6 cells",
        cells_of_regions(19),
        summed,
        megabytes=3000,
        error=error_of_the_cells,
        baseline=("within_small", 4.5),
    ),
    "cox": Case(
        "Cox, a curve and a surface, n = 20,000",
        lambda: datasets.survival(20_000),
        hazards,
        "cox.ph, k = 100",
        3,
        error=error_of_the_ratios,
        as_accurate=True,
    ),
    "cox_large": Case(
        "the same, n = 200,000",
        lambda: datasets.survival(200_000),
        hazards,
        megabytes=3000,
        error=error_of_the_ratios,
    ),
    "parquet": Case(
        "bam(), Poisson, 1e7 rows from Parquet",
        counts(10 * MILLION),
        lambda path: geoadditive(path, bam),
        megabytes=2000,
    ),
}
