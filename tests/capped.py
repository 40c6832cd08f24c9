"""Requests at and over each limit, run under a cap on memory: `python -m tests.capped`.

It prints each request's outcome as JSON. tests/test_limits.py says what they must be.
"""

import json
import resource
import sys
import warnings

import numpy as np
import pandas as pd
import shapely

import geogam
from geogam import Matern, Triangulation, gam, triangulate
from geogam.design import blocks

HEADROOM = 500 << 20
random = np.random.default_rng(0)
many = pd.DataFrame(random.random((40_000, 6)), columns=list("xzuvwy"))
many = many.assign(id=np.arange(40_000), g=np.arange(40_000) % 2000, h=np.arange(40_000) % 199)
few = many[:600]
wide = pd.DataFrame(random.random((50, 41)), columns=["y", *(f"x{j}" for j in range(40))])
square = shapely.box(0, 0, 1, 1)
chain = {i: [j for j in (i - 1, i + 1) if 0 <= j < 14_000] for i in range(14_000)}
longer = {i: [] for i in range(40_000)}


def fitting(terms, data=few, **options):
    return lambda: gam(f"y ~ {terms}", data, scope=globals(), **options)


def after(terms, ask, data=few):
    return lambda: ask(fitting(terms, data)())


def with_a_small_budget(request):
    def run():
        blocks.KEPT_BYTES, blocks.BLOCK_ENTRIES = 50 << 20, 2_000_000
        return request()

    return run


REFUSED = {
    "terms of a power": (fitting(".^9", wide), "3,000 terms"),
    "terms of a product": (fitting("*".join(wide.columns[1:]), wide), "3,000 terms"),
    "levels of a term": (fitting("factor(id)", many), "term is 3,000"),
    "columns of all predictors": (
        lambda: gam(["y ~ factor(g):(x + z + u)", "~ factor(g):(x + z + u)"], many, "gaulss"),
        "limit is 8,000",
    ),
    "parametric and smooth columns": (
        fitting("factor(g):(x + z + u) + s(v, by=factor(h), k=12, bs='cr')", many),
        "limit is 8,000",
    ),
    "columns of a large bam": (
        lambda: geogam.bam(["y ~ factor(g):(x + z + u)", "~ factor(g):(v + w)"], many, "gaulss"),
        "limit is 8,000",
    ),
    "parametric columns": (fitting("factor(g):(x + z + u + v + w)", many), "limit is 8,000"),
    "poly": (fitting("poly(x, 100000)", many), "limit is 3,000"),
    "bs": (fitting("bs(x, df=100000)", many), "limit is 3,000"),
    "product of matrices": (fitting("poly(x, 30):poly(z, 30):poly(u, 30)", many), "3,000"),
    "sequence": (fitting("I(x %in% 1:1e10)"), "at most 10,000,000"),
    "k": (fitting("s(x, k=30000)", many), "to 2,000"),
    "k of matern": (fitting("matern(x, z, k=30000)", many), "to 2,000"),
    "knots": (fitting("s(x, bs='cr', knots=1:30000)", many), "2,000"),
    "knots of matern": (fitting("matern(x, z, knots=many[['x', 'z']])", many), "2,000"),
    "k of ad": (fitting("ad(x, k=30000)", many), "to 500"),
    "dense product": (fitting("te(x, z, u, k=100)", many), "limit is 6,000"),
    "local product": (fitting("te(bps(x, z, n_triangles=9000), s(u, k=90))"), "limit is 300,000"),
    "dense model": (fitting(" + ".join(f"te({a}, w, k=70)" for a in "xzu"), many), "8,000"),
    "unpenalised surface": (fitting("bps(x, z, n_triangles=9000, fx=TRUE)", many), "8,000"),
    "no intercept": (fitting("0 + bps(x, z, n_triangles=9000, tension=0)", many), "8,000"),
    "sparse model": (fitting("bps(x, z, n_triangles=3000, by=factor(h))", many), "500,000"),
    "triangles": (lambda: triangulate(square, 10**7), "to 225,000"),
    "given triangles": (lambda: Triangulation(np.eye(3, 2), [[0, 1, 2]] * 10**6), "250,000"),
    "d": (fitting("bps(x, z, d=50)"), "to 9"),
    "constraint basis": (fitting("bps(x, z, d=9, n_triangles=9000)"), "limit|too large"),
    "levels of by": (fitting("s(x, by=factor(g))", many), "limit is 200"),
    "re": (fitting("s(factor(id), bs='re')", many), "limit is 15,000"),
    "fs": (fitting("s(x, g, bs='fs')", many), "limit is 15,000"),
    "mrf": (fitting("s(g, bs='mrf', neighbours=longer)", many), "limit is 15,000"),
    "Matern errors": (fitting("u", many, correlation=Matern("x", "z")), "6,000"),
    "Matern model matrix": (
        fitting("te(u, v, k=60)", many, correlation=Matern("x", "z", "g")),
        "100,000,000",
    ),
    "vcov": (after("bps(x, z, n_triangles=14000, sp=c(1, 1))", geogam.GAM.vcov), "20,000"),
    "lpmatrix": (
        after(
            "s(id, bs='mrf', neighbours=chain)", lambda f: f.predict(many.assign(id=1), "lpmatrix")
        ),
        "500,000,000",
    ),
    "links": (
        after("u", lambda f: f.moran(distance=9, coords=many[["x", "z"]]), many),
        "50,000,000",
    ),
    "simulate": (after("x", lambda f: f.simulate(10**7)), "n_sim"),
    "draws of a band": (
        after("s(x)", lambda f: f.scb("s(x)", method="simulation", n_sim=10**10)),
        "n_sim",
    ),
    "grid": (after("s(x, z)", lambda f: f.to_grid("s(x,z)", 10**10)), "cells"),
}
PERMITTED = {
    "a large field of low rank": fitting("s(g, bs='mrf', neighbours=chain, k=50)", many),
    "a high power": fitting("(x + z + u + v + w + h)^99"),
    "many rows and columns": with_a_small_budget(
        after("s(x, bs='cr', k=120, sp=1)", geogam.GAM.summary, pd.concat([many] * 15))
    ),
    "a million draws of a band": after(
        "s(x)", lambda f: f.scb("s(x)", method="simulation", n_sim=10**6)
    ),
    "a grid of five variables": after(
        "te(x, z, u, v, w, k=3, sp=1)", lambda f: f.effect("te(x,z,u,v,w)")
    ),
}
BEYOND_THE_MACHINE = after("x", lambda f: f.simulate(800_000))


def outcome(request):
    with open("/proc/self/statm") as file:
        used = int(file.read().split()[0]) * resource.getpagesize()
    resource.setrlimit(
        resource.RLIMIT_AS, (used + HEADROOM, resource.getrlimit(resource.RLIMIT_AS)[1])
    )
    try:
        request()
    except Exception as error:
        return f"{type(error).__name__}: {error}"
    return "done"


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    requests = {name: request for name, (request, _) in REFUSED.items()} | PERMITTED
    requests["beyond the machine"] = BEYOND_THE_MACHINE
    print(json.dumps({name: outcome(requests[name]) for name in sys.argv[1:] or requests}))
