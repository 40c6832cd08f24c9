"""The smooth terms of a formula, for `help()`. Each is written inside the formula's text.

Every term also takes these options.

by : a column or an expression
    A number that multiplies the term, or a factor for one smooth a level. Add the factor itself to
    the formula too. An ordered factor skips its first level.
sp : number, or c(...)
    Fixes the smoothing parameters. A negative one is estimated.
df : number
    Fixes the term's effective degrees of freedom.
fx : TRUE or FALSE
    Whether to leave the term unpenalised.
id : a label
    Terms with the same one share their smoothing parameters.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NoReturn

from numpy.typing import ArrayLike

from geogam.errors import GeogamError
from geogam.mesh.triangulation import Triangulation

__all__ = ["ad", "bps", "matern", "s", "st", "t2", "te", "ti", "vc"]


def _only_in_formulas(example: str) -> NoReturn:
    raise GeogamError(f'A term is written in the text of a formula: gam("y ~ {example}", data).')


def s(
    *variables: str,
    bs: str = "tp",
    k: int | None = None,
    m: ArrayLike | None = None,
    knots: ArrayLike | None = None,
    xt: Mapping[str, object] | str | None = None,
) -> NoReturn:
    """A spline of one or more variables in the same units, or a smooth of a factor.

    Parameters
    ----------
    *variables
        Columns or expressions. Those that are matrices give a sum over their columns.
    bs : str
        The basis.

        ======================  ===========================================================
        "tp", "cr"              a thin plate or a cubic regression spline
        "ts", "cs"              the same, able to shrink to zero
        "ps", "bs"              B-splines with a difference or a derivative penalty
        "cc", "cp"              a cyclic cubic or P-spline
        "ds", "gp"              a Duchon spline, or a Gaussian process of fixed range
        "sos"                   a spline on the sphere: `s(lat, lon)`, in degrees
        "so", "sw"              mgcv's soap film, which is fitted as `bps`
        "quantile", "tl"        unpenalised B-splines on quantile knots, or truncated lines
        "re"                    a random effect: `s(group)`, or `s(x, group)` for slopes
        "fs", "sz"              a curve for each level: random, or summing to zero
        "mrf"                   a Markov random field, given `polygons=` or `neighbours=`
        "bym2"                  the same plus independent effects, with an `sd` and a `share`
        "ar1", "rw"             an effect for each period: an autoregression or a random walk
        ======================  ===========================================================
    k : int, optional
        The size of the basis, which bounds the degrees of freedom: about 10 for one variable and
        30 for two. The penalty, and not k, decides the smoothness.
    m : int or c(...), optional
        The order of the penalty, as in mgcv.
    knots : array-like, optional
        The knots, or for a cyclic basis the two ends of the period.
    xt : list(...), optional
        The inner basis of "fs" and "sz", the boundary of "so", or the regions of "mrf" and
        "bym2".

    Examples
    --------
    >>> from geogam import datasets, gam
    >>> gam("value ~ s(rooms, k=15) + s(town, bs='re')", datasets.boston().data).converged
    True
    """
    _only_in_formulas("s(x)")


def te(
    *variables: str,
    k: ArrayLike = 5,
    bs: str | Sequence[str] = "cr",
    m: ArrayLike | None = None,
    d: Sequence[int] | None = None,
    knots: Sequence[ArrayLike] | None = None,
    xt: object = None,
    np: bool = True,
) -> NoReturn:
    """A tensor product, for variables in different units. Each margin has its own smoothness.

    Parameters
    ----------
    *variables
        Columns, or whole smooths with their own options, as in `te(bps(lon, lat), s(year))`.
    k, bs, m, knots, xt
        As in `s`: one value, or one for each margin.
    d : c(...), optional
        How many of the variables each margin has.
    np : TRUE or FALSE
        Whether to restate each margin by its values, as mgcv does.

    Examples
    --------
    >>> from geogam import datasets, gam
    >>> gam("value ~ te(rooms, nox, k=c(5, 4))", datasets.boston().data).sp.index.tolist()
    ['te(rooms,nox)1', 'te(rooms,nox)2']
    """
    _only_in_formulas("te(x, z)")


def ti(*variables: str, mc: Sequence[bool] | None = None, **options: object) -> NoReturn:
    """A tensor product without its main effects, to test or draw an interaction alone.

    Parameters
    ----------
    *variables, **options
        As in `te`.
    mc : c(...), optional
        Which margins to centre; by default, all.

    Examples
    --------
    >>> from geogam import datasets, gam
    >>> fit = gam("value ~ s(rooms) + s(nox) + ti(rooms, nox)", datasets.boston().data)
    >>> bool(fit.anova().loc["ti(rooms,nox)", "p_value"] < 0.001)
    True
    """
    _only_in_formulas("s(x) + s(z) + ti(x, z)")


def t2(*variables: str, full: bool = False, **options: object) -> NoReturn:
    """A tensor product whose penalties do not overlap, so that each part is one random effect.

    Parameters
    ----------
    *variables, **options
        As in `te`, but no margin can be a surface on a mesh.
    full : TRUE or FALSE
        Whether each unpenalised function of a margin gets penalties of its own.

    Examples
    --------
    >>> from geogam import datasets, gam
    >>> len(gam("value ~ t2(rooms, nox)", datasets.boston().data).sp)
    3
    """
    _only_in_formulas("t2(x, z)")


def bps(
    *coordinates: str,
    tri: Triangulation | None = None,
    boundary: object = None,
    n_triangles: int | None = None,
    tension: float | str = "REML",
    anisotropy: bool = False,
    degrees: bool | None = None,
    d: int | None = None,
    r: int | None = None,
) -> NoReturn:
    """A surface on a triangular mesh, which does not smooth across bays and lakes.

    It is piecewise cubic, with the penalty λ ∫ (f_xx² + 2 f_xy² + f_yy²) + tension ∫ (f_x² + f_y²)
    over the mesh alone (after Yu et al. 2020).

    Parameters
    ----------
    *coordinates
        Two coordinates, or one column of points.
    tri : Triangulation, optional
        The mesh, from `triangulate`. By default one is fitted to the sites.
    boundary : polygon, rings, GeoDataFrame or path, optional
        The domain. By default it is a hull round the sites.
    n_triangles : int, optional
        Asks for an even mesh of about this size.
    tension : number or "REML"
        The weight of the slope, which suits rough fields. 0 gives the paper's penalty, and is the
        default beside `d`, `r`, `df` or `fx`.
    anisotropy : TRUE or FALSE
        Whether to estimate a direction in which features are stretched.
    degrees : TRUE or FALSE, optional
        Whether the coordinates are longitude and latitude, so that the surface must be smooth on
        the ground. By default they are if they are points with a geographic CRS.
    d, r : int, optional
        The degree and smoothness of the paper's spline spaces.

    Examples
    --------
    >>> from geogam import datasets, gam
    >>> coast = datasets.horseshoe_boundary()
    >>> fit = gam("y ~ bps(lon, lat, boundary=coast)", datasets.horseshoe())
    >>> fit.predict({"lon": [2, 2], "lat": [-0.15, 0.15]}).round().tolist()
    [-3.0, 3.0]
    """
    _only_in_formulas("bps(lon, lat)")


def matern(
    *coordinates: str,
    k: int | None = None,
    knots: ArrayLike | None = None,
    nu: float | None = None,
    range: float | str | None = None,
    distance: str = "planar",
    tri: Triangulation | None = None,
    boundary: object = None,
    n_triangles: int | None = None,
    anisotropy: bool = False,
    degrees: bool | None = None,
) -> NoReturn:
    """A random field with a Matérn covariance.

    With no mesh it is low-rank kriging with a linear trend (Kammann and Wand 2003). Given one, it
    is a sparse field with ν = 1 on that domain, as in INLA and sdmTMB.

    Parameters
    ----------
    *coordinates
        Two coordinates, or one column of points.
    k : int, optional
        With no mesh, the number of knots: a quarter of the distinct sites, within 20 to 150.
    knots : (k, 2) array-like, optional
    nu : number
        With no mesh, the smoothness ν; by default 1.5.
    range : number or "REML", optional
        On a mesh it is estimated by default, and otherwise it is the largest distance.
    distance : {"planar", "great_circle"}
        The second, with no mesh, takes degrees and gives the range in kilometres.
    tri, boundary, n_triangles, anisotropy, degrees
        As in `bps`. Any of the first three gives the field a mesh.

    Examples
    --------
    >>> from geogam import datasets, gam
    >>> fit = gam("grain ~ matern(x, y, n_triangles=100)", datasets.wheat().data)
    >>> fit.hyperparameters.loc["matern(x,y)"].index.tolist()
    ['range', 'sd']
    """
    _only_in_formulas("matern(lon, lat)")


def vc(variable: str, smooth: str) -> NoReturn:
    """A variable whose coefficient is a smooth, usually of place (Kim and Wang 2020).

    The smooth is the whole coefficient. If the variable is also a parametric term, that gets the
    average and the smooth gets the departures from it.

    Parameters
    ----------
    variable
        A numeric column or expression.
    smooth
        Any other term but `vc`.

    Examples
    --------
    >>> from geogam import datasets, gam
    >>> data = datasets.varying_coefficients(500)
    >>> gam("y ~ x1 + vc(x0, bps(lon, lat, n_triangles=40))", data).edf.index.tolist()
    ['vc(x0,bps(lon,lat))']
    """
    _only_in_formulas("vc(x, bps(lon, lat))")


def ad(
    variable: str,
    *,
    k: int = 40,
    m: int | None = None,
    degree: int = 2,
    knots: ArrayLike | None = None,
    search: str | None = None,
    shrink: float | None = None,
) -> NoReturn:
    """A smooth whose penalty varies from place to place (Ruppert, Wand and Carroll 2003, ch. 17).

    Parameters
    ----------
    variable
        A numeric column, or a surface as in `ad(bps(lon, lat))`, which takes `m` and `shrink`.
    k : int
        The number of knots.
    m : int, optional
        The number of places at which the penalty is estimated: 5 for a curve and 8 for a surface.
    degree : {1, 2, 3}
    knots : array-like, optional
    search : {"myopic", "full"}, optional
        Chooses `k` and `m` by GCV.
    shrink : float, optional
        For a surface, the prior precision of its local log penalties about their mean: 8, or under
        `tension=0` none. A lower one follows a sharp peak better, and overfits other fields.

    Examples
    --------
    >>> from geogam import datasets, gam
    >>> data = datasets.doppler()
    >>> gam("y ~ ad(x, k=80)", data).aic < gam("y ~ s(x, k=80)", data).aic
    True
    """
    _only_in_formulas("ad(x)")


def st(
    surface: str,
    time: str,
    *,
    over: str = "ar1",
    rho: float | None = None,
    step: float | None = None,
) -> NoReturn:
    """A random surface for each period, all with the same smoothness.

    Periods with no data, and future ones, can be predicted.

    Parameters
    ----------
    surface
        A `bps` term or a `matern` term with a mesh; or another smooth, such as regions or a curve.
    time
        Up to 200 periods: numbers, dates, or a factor's levels.
    over : {"ar1", "iid", "rw"}
        How each period's surface follows the last: with a correlation ρ, independently, or as a
        random walk.
    rho : number, optional
        Fixes ρ.
    step : number, optional
        The time over which the correlation is ρ, in days for dates. By default it is the shortest
        common gap if all are its multiples, and otherwise the median gap.

    Examples
    --------
    >>> from geogam import datasets, gam
    >>> data = datasets.space_time(sites=60, periods=4)
    >>> fit = gam("y ~ x + st(bps(east, north, n_triangles=30), year)", data)
    >>> fit.predict({"x": 0.5, "east": 0.5, "north": 0.5, "year": [5, 6]}).shape
    (2,)
    """
    _only_in_formulas("st(bps(lon, lat), year)")
