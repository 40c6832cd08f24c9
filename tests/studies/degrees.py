"""Surfaces in longitude and latitude, beside the same data well projected."""

import numpy as np
import pandas as pd
import pyproj

from geogam import gam
from tests.studies.common import mse

PLACES = {
    # Each cap's centre, and its radius in kilometres.
    "75° N": (10, 75, 700),
    "antimeridian": (180, -20, 700),
    "North Pole": (30, 88, 1500),
    "hemisphere": (100, 30, 9900),
}
RADIUS = 6371


def cap(place, n, seed):
    """A Matérn field of the globe's own distances, at sites in a cap. `east` and `north` are the
    azimuthal equidistant projection about its centre.
    """
    lon, lat, reach = PLACES[place]
    random = np.random.default_rng(seed)
    away, turn = reach * np.sqrt(random.random(n)), 2 * np.pi * random.random(n)
    east, north = away * np.cos(turn), away * np.sin(turn)
    lon, lat = pyproj.Proj(proj="aeqd", lon_0=lon, lat_0=lat, R=RADIUS)(east, north, inverse=True)
    a, b = np.radians([lon, lat])
    points = RADIUS * np.column_stack([np.cos(b) * np.cos(a), np.cos(b) * np.sin(a), np.sin(b)])
    waves = random.normal(size=(3, 300)) / np.sqrt(random.chisquare(2, 300)) / (reach / 5)
    truth = np.cos(points @ waves + 2 * np.pi * random.random(300)).sum(axis=1) / np.sqrt(150)
    columns = {"lon": lon, "lat": lat, "east": east, "north": north, "truth": truth}
    return pd.DataFrame(columns).assign(z=random.normal(truth, 0.3))


def degrees_run(seed, place, term):
    data = cap(place, 2600, seed)
    seen, new = data[:600], data[600:]
    variables = ["lon, lat, degrees=True", "east, north", "lon % 360, lat"]
    variables[2] = variables[2] if place == "antimeridian" else "lon, lat"
    fits = (gam(f"z ~ {term.format(own)}", seen) for own in variables)
    return [mse(fit.predict(new, outside="nearest"), new.truth) for fit in fits]


def degrees(study):
    for term in ("bps({})", "matern({}, n_triangles=800)"):
        for place in PLACES:
            ours, projected, planar = study.replicate(degrees_run, 40, place, term).mean()
            name = f"{term.partition('(')[0]}, {place}: mean square error over the projected fit's"
            study.report(
                name, ours / projected, high=1.05, beside=f"planar {planar / projected:.2f}"
            )
