"""The families and terms of the grid, and one small table that suits them all."""

from dataclasses import dataclass
from functools import cache

import numpy as np
import pandas as pd
import shapely
from scipy import special

import geogam as gg

ROWS = 240


@gg.register_smooth("contract")
@dataclass
class Waves(gg.Smooth):
    k: int

    @classmethod
    def build(cls, x, *, k=5):
        return cls(k)

    def basis(self, x):
        return np.cos(np.pi * np.outer(x, np.arange(self.k)))

    def penalties(self):
        return [np.diag(np.arange(self.k) ** 4.0)]


FAMILIES = {
    # Each with its response, its family, how many formulas it has, and any correlated errors.
    "gaussian": ("normal", gg.Gaussian(), 1, None),
    "ar1": ("normal", gg.Gaussian(), 1, gg.AR1("row")),
    "matern errors": ("normal", gg.Gaussian(), 1, gg.Matern("a", "b", by="year", nu=0.5)),
    "scaled t": ("heavy", gg.ScaledT(), 1, None),
    "gamma": ("positive", gg.Gamma("log"), 1, None),
    "inverse gaussian": ("positive", gg.InverseGaussian("log"), 1, None),
    "tweedie": ("catch", gg.Tweedie(), 1, None),
    "poisson": ("events", gg.Poisson(), 1, None),
    "negative binomial": ("count", gg.NegBin(), 1, None),
    "binomial": ("present", gg.Binomial(), 1, None),
    "beta": ("share", gg.Beta(), 1, None),
    "ordered": ("grade", gg.OrderedCategorical(), 1, None),
    "quasi-poisson": ("count", gg.QuasiPoisson(), 1, None),
    "quasi-binomial": ("share", gg.QuasiBinomial(), 1, None),
    "quasi": ("positive", gg.Quasi("mu^2", "log"), 1, None),
    "gaussian ls": ("normal", gg.GaussianLS(), 2, None),
    "gamma ls": ("positive", gg.GammaLS(), 2, None),
    "gev": ("extreme", gg.GEV(), 3, None),
    "hurdle": ("catch", gg.Hurdle(gg.Gamma()), 2, None),
    "zero-inflated": ("inflated", gg.ZeroInflated(), 2, None),
    "multinomial": ("kind", gg.Multinomial(), 2, None),
    "poisson within": ("events", gg.Poisson(), 1, None),
    "negative binomial within": ("count", gg.NegBin(), 1, None),
    "binomial within": ("present", gg.Binomial(), 1, None),
    "gaussian within": ("normal", gg.Gaussian(), 1, None),
    "cox": ("Surv(time, present)", gg.CoxPH(), 1, None),
    "cox strata": ("Surv(entry, ceiling(9 * time) / 9, present)", gg.CoxPH("efron"), 1, None),
    "censored": (
        "cbind(positive * (positive > 3), pmax(positive, 3))",
        gg.Censored("lognormal"),
        1,
        None,
    ),
    "censored weibull": ("Surv(time, present)", gg.Censored("weibull"), 1, None),
    "censored counts": (
        "cbind(count * (count > 4), pmax(count, 4))",
        gg.Censored(gg.NegBin()),
        1,
        None,
    ),
    "point process": ("", gg.PointProcess(shapely.box(0, 0, 1, 1), spacing=1), 1, None),
}
SURFACE, FIELD, REGIONS = "bps(a, b, tri=T)", "matern(a, b, tri=T)", "s(g, bs='mrf', polygons=P)"
TERMS = [
    *(f"s(x, bs='{bs}', k=5)" for bs in ("tp", "cr", "ps", "cc", "quantile", "contract")),
    "s(a, b, k=8)",
    "s(a, b, bs='gp', k=8)",
    "s(b, a, bs='sos', k=8)",
    "s(lags, by=shares, k=4)",
    "s(g, bs='re')",
    "s(x, f, bs='fs', k=4)",
    "s(f, x, bs='sz', k=4)",
    REGIONS,
    SURFACE,
    FIELD,
    "bps(a, b, tri=T, d=3, r=1)",
    "matern(a, b, k=8)",
    "ad(x, k=6, m=2)",
    f"ad({SURFACE}, m=2)",
    "s(x, by=f, k=4, id=1)",
    f"vc(v, {SURFACE})",
    "vc(v, s(x, k=4))",
    "te(x, a, k=3)",
    "ti(x, a, k=3)",
    "t2(x, a, k=3)",
    f"te({SURFACE}, s(x, k=3))",
    f"te({REGIONS}, s(x, k=3))",
    f"st({SURFACE}, year)",
    f"st({FIELD}, date, over='rw')",
    f"st(ad({SURFACE}, m=2), year, over='iid')",
    f"st({REGIONS}, year)",
    "st(s(x, k=4), season)",
    "st(s(g, bs='re'), date)",
    "st(te(x, a, k=3), year)",
    f"vc(v, st({SURFACE}, year))",
    "bps(a, b, n_triangles=8, degrees=True)",
    "s(g, bs='bym2', polygons=P)",
    "st(s(g, bs='bym2', polygons=P), year)",
    "s(date, bs='ar1')",
    "s(year, bs='rw', by=v)",
    # Nestings that are refused
    f"t2({SURFACE}, s(x))",
    "te(ad(x), s(a))",
    "st(ad(x), year)",
    f"te(st({SURFACE}, year), s(x))",
    f"ad({FIELD})",
]
SCOPE = {
    "T": gg.Triangulation(
        [[0, 0], [1, 0], [1, 1], [0, 1], [0.5, 0.5]], [[0, 1, 4], [1, 2, 4], [2, 3, 4], [3, 0, 4]]
    ),
    "P": {f"r{j}": shapely.box(j % 3, j // 3, j % 3 + 1, j // 3 + 1) for j in range(6)},
}


@cache
def table():
    random = np.random.default_rng(0)
    data = pd.DataFrame(random.random((ROWS, 4)), columns=["x", "a", "b", "v"])
    region, year = (data.a * 3).astype(int) + 3 * (data.b > 0.5), np.arange(ROWS) % 4
    lags = random.random((ROWS, 3))
    data = data.assign(
        row=np.arange(ROWS),
        g="r" + region.astype(str),
        f=random.choice(list("pqr"), ROWS),
        year=2001 + year,
        date=pd.to_datetime([f"{2001 + own}-06-30" for own in year]),
        season=pd.Categorical.from_codes(year + (year > 1), list("wxyzv"), ordered=True),
        lags=list(lags),
        shares=list(random.random((ROWS, 3))),
    )
    eta = 0.5 * np.sin(5 * data.x) + np.cos(3 * data.a) * data.b + 0.3 * data.v
    present, positive = random.random(ROWS) < special.expit(eta + 0.5), random.gamma(4, np.exp(eta))
    return data.assign(
        normal=eta + random.normal(0, 0.5, ROWS),
        heavy=eta + 0.4 * random.standard_t(4, ROWS),
        extreme=eta + random.gumbel(0, 0.5, ROWS),
        positive=positive,
        catch=positive * present,
        count=random.poisson(positive),
        inflated=random.poisson(4 * np.exp(eta)) * present,
        # Thinned, or the terms that miss most of the signal would leave them overdispersed.
        events=np.random.default_rng(1).binomial(random.poisson(3 * np.exp(eta)), 1 / 3),
        present=present,
        share=random.beta(8 * special.expit(eta), 8 * special.expit(-eta)),
        grade=1 + np.digitize(eta + random.logistic(size=ROWS), [-0.5, 1]),
        kind=np.array(["ash", "elm", "oak"])[
            np.digitize(eta + random.logistic(size=ROWS), [-0.5, 1])
        ],
        time=random.exponential(np.exp(-eta)),
        entry=lambda own: own.time * random.random(ROWS) * (own.row % 3 == 0),
        ward=data.row // 80,
    )


def halves():
    """Two cells for each row, with the row's own variables."""
    return pd.concat([table(), table()]).assign(half=0.5).drop(columns=["lags", "shares"])


@cache
def landscape():
    """Cells over the unit square, with covariates whose range is the table's."""
    random, (column, row) = np.random.default_rng(0), np.mgrid[:12, :12].reshape(2, -1)
    cells = pd.DataFrame({"a": (column + 0.5) / 12, "b": (row + 0.5) / 12})
    x, v = (random.permutation(np.linspace(0, 1, len(cells))) for _ in range(2))
    region = pd.Series(column // 4 + 3 * (row // 6)).astype(str)
    f = random.choice(list("pqr"), len(cells))
    return cells.assign(east=cells.a, north=cells.b, x=x, v=v, f=f, g="r" + region)


@dataclass(frozen=True)
class Model:
    family: str
    term: str

    def __str__(self):
        return f"{self.family}: {self.term}"

    @property
    def response(self):
        return FAMILIES[self.family][0]

    @property
    def is_summed(self):
        return self.family.endswith("within")

    @property
    def is_pattern(self):
        return self.family == "point process"

    @property
    def is_cox(self):
        return self.family.startswith("cox")

    @property
    def is_censored(self):
        return self.is_cox or self.family.startswith("censored")

    @property
    def data(self):
        if self.is_pattern:
            return table()[["a", "b", "year", "date", "season"]].assign(
                east=table().a, north=table().b
            )
        return table()

    @property
    def formula(self):
        """With several predictors, the second has a curve, so that terms of both are tried."""
        first, count = f"{self.response} ~ f + {self.term}", FAMILIES[self.family][2]
        if (
            self.is_cox
        ):  # beside f, the curves' common level would be a hazard ratio that no data tell
            first = first.replace("s(x, f, bs='fs'", "s(x, g, bs='fs'")
        first += " + strata(ward)" * (self.family == "cox strata")
        return first if count == 1 else [first, "~ s(v, k=3)", "~ 1"][:count]

    @property
    def options(self):
        _, family, _, errors = FAMILIES[self.family]
        options = {"family": family, "scope": SCOPE} | ({"correlation": errors} if errors else {})
        if self.is_summed:
            cells = halves().drop(columns=self.response)
            return options | {"grid": cells, "within": "row", "weights": "half"}
        return options | ({"grid": landscape()} if self.is_pattern else {})


def every_model():
    return [Model(family, term) for family in FAMILIES for term in TERMS]


def seeded_sample():
    """Each term once, with the families dealt to them in a seeded order."""
    families = np.random.default_rng(0).permutation(list(FAMILIES)).tolist()
    return [Model(families[j % len(families)], term) for j, term in enumerate(TERMS)]
