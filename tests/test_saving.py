"""Saved files: complete, safe to open, and readable by later releases."""

import hashlib
import json
import os
import pickle
import subprocess
import sys
import zipfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from geogam import GeogamError, gam, load
from geogam.storage import registry
from geogam.storage.schemas import FORMAT_VERSION, SCHEMAS, Field, fields_of
from geogam.storage.types import FLAG, POSITIVE
from tests.fixtures import expressions_saved, saved
from tests.shared_data import FIXTURES


def fingerprint(fit):
    """The predictions, the summary and the plot's pixels."""
    figure = fit.plot()
    figure.set_dpi(25)
    figure.canvas.draw()
    parts = [
        fit.predict(saved.rows(), se=True).to_numpy().tobytes(),
        str(fit.summary()).encode(),
        bytes(figure.canvas.buffer_rgba()),
    ]
    return [hashlib.sha256(part).hexdigest() for part in parts]


def test_every_term_is_identical_in_a_new_process(tmp_path):
    expected = {}
    for name in saved.MODELS | saved.ADDED_IN_2:
        fit = saved.fit(name)
        fit.save(tmp_path / name)
        expected[name] = fingerprint(fit)
        pd.testing.assert_frame_equal(
            pickle.loads(pickle.dumps(fit)).predict(saved.rows(), se=True),
            fit.predict(saved.rows(), se=True),
        )
    script = (
        "import json, pathlib, sys, geogam; from tests.test_saving import fingerprint;"
        "paths = pathlib.Path(sys.argv[1]).iterdir();"
        "print(json.dumps({p.name: fingerprint(geogam.load(p)) for p in paths}))"
    )
    output = subprocess.check_output(
        [sys.executable, "-c", script, tmp_path],
        cwd=Path(__file__).parents[1],
        env=os.environ | {"MPLBACKEND": "agg"},
    )
    assert json.loads(output) == expected


@pytest.mark.parametrize(
    "name",
    [
        f"version{version}/{name}"
        for version, names in enumerate(
            [
                saved.MODELS,
                *(getattr(saved, f"ADDED_IN_{n}") for n in range(2, FORMAT_VERSION + 1)),
            ],
            1,
        )
        for name in names
    ],
)
def test_released_files_still_open_whole(name):
    fit = load(FIXTURES / f"{name}.geogam")
    found = fit.predict(saved.rows()[:10], se=True, covariance="bayesian")
    assert_allclose(found, pd.read_csv(FIXTURES / f"{name}.csv"), rtol=1e-8)
    mean, mode = (fit.total(estimate=estimate) for estimate in ("mean", "mode"))
    # Hazard ratios are centred, so to first order their sum has hardly any error.
    assert (abs(mean["fit"] - mode["fit"]) < (2 * mean if "cox" in name else mode)["se"]).all()
    assert (fit.hyperparameters["estimate"].drop("rho", level=1, errors="ignore") > 0).all()
    assert np.isfinite(fit.aic) or "quasi" in name
    assert fit.summary().smooths.p_value.between(0, 1).all() and fit.nobs == 150
    assert len(fit.residuals()) == (100 if "pattern" in name else 150)


def test_a_private_field_can_be_renamed_without_changing_the_format(monkeypatch):
    @dataclass
    class Renamed:
        stride: float
        whole: bool

    monkeypatch.setattr(registry, "_RECORDS", {})
    monkeypatch.setattr(registry, "_NAMES", {})
    with pytest.raises(TypeError, match="differ in 'extremes', 'length', 'stride'"):
        registry.stored("time steps")(Renamed)
    monkeypatch.setitem(
        SCHEMAS, "time steps", {"length": Field(POSITIVE, attribute="stride"), "whole": FLAG}
    )
    registry.stored("time steps")(Renamed)
    record = "time steps", {"length": 2.0, "whole": True}
    assert registry.put_together(*record, 3) == Renamed(2.0, True)
    assert registry.take_apart(Renamed(2.0, True)) == record


def test_the_schemas_describe_every_released_file_and_each_has_a_file():
    seen = set()
    for path in FIXTURES.rglob("*.geogam"):
        with zipfile.ZipFile(path) as archive:
            document = json.loads(archive.read("geogam.json"))
        for record in (own for own in document["objects"] if own["class"] != "registered saved"):
            fields = fields_of(SCHEMAS[record["class"]])
            assert set(record["fields"]) == {
                key for key, field in fields.items() if field.since <= document["version"]
            }
            seen.add(record["class"])
    assert seen == set(SCHEMAS) - {"smooth ts"}  # which builds a "smooth tp"


def test_a_version_1_mesh_still_opens():
    assert (
        load(FIXTURES / "version1" / "mesh.geogam").contains(saved.rows().x, saved.rows().z).all()
    )


@pytest.mark.parametrize(
    "index",
    [
        pd.date_range("2020", periods=300, tz="UTC"),
        pd.MultiIndex.from_product([list("abc"), range(100)]),
        pd.Index([f"r{i}" for i in range(300)], name="id"),
    ],
)
def test_any_index_and_levels_survive(data, tmp_path, index):
    data = data.assign(band=pd.cut(data.x, 3)).set_axis(index)
    fit = gam("normal ~ band + factor(w) + factor(v > 0)", data)
    fit.save(tmp_path / "fit")
    assert load(tmp_path / "fit").fitted.equals(fit.fitted) and load(tmp_path / "fit").predict(
        data
    ).equals(fit.predict(data))


def test_the_users_own_functions_are_passed_back_in(data, tmp_path):
    def squash(values):
        return np.tanh(values)

    fit = gam("normal ~ s(squash(v))", data)
    fit.save(tmp_path / "fit")
    with pytest.raises(GeogamError, match="calls 'squash'.*functions="):
        load(tmp_path / "fit")
    assert load(tmp_path / "fit", {"squash": squash}).predict(data).equals(fit.predict(data))


def rewritten(path, change):
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    change(members)
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return path


def edited(old, new):
    return lambda members: members.update(
        {"geogam.json": members["geogam.json"].replace(old.encode(), new.encode())}
    )


@pytest.fixture
def path(data, tmp_path):
    gam("normal ~ s(log(e))", data).save(tmp_path / "fit")
    return tmp_path / "fit"


@pytest.mark.parametrize(
    "formula",
    [
        "open('marker','w')",
        "e.to_csv('marker')",
        "I(e).to_csv('marker')",
        "e.__class__",
        "np.save('marker',e)",
        "e[0]",
    ],
)
def test_a_stored_formula_must_be_on_the_allow_list(path, formula, monkeypatch):
    monkeypatch.chdir(path.parent)
    with pytest.raises(GeogamError):
        load(rewritten(path, edited("log(e)", formula))).predict({"e": [1.0]})
    assert os.listdir() == ["fit"]


def test_pickled_arrays_and_unknown_classes_are_not_opened(path):
    with pytest.raises(GeogamError, match="'Popen', which is not known"):
        load(rewritten(path, edited('"class": "term"', '"class": "Popen"')))
    np.save(path.with_name("objects.npy"), np.array([{}]), allow_pickle=True)
    with pytest.raises(GeogamError, match="damaged.*allow_pickle"):
        load(
            rewritten(
                path,
                lambda members: members.update(
                    {"0.npy": path.with_name("objects.npy").read_bytes()}
                ),
            )
        )


def test_newer_truncated_and_foreign_files(path):
    whole = path.read_bytes()
    with pytest.raises(GeogamError, match="format 10 by a newer geogam"):
        load(rewritten(path, edited('"version": 9', '"version": 10')))
    for content in (whole[: len(whole) // 2], b"", pickle.dumps([1])):
        path.write_bytes(content)
        with pytest.raises(GeogamError, match="truncated, damaged or not a geogam file"):
            load(path)


def test_a_failed_save_leaves_the_old_file(data, path, monkeypatch):
    def full_disk(*arguments, **options):
        raise OSError(28, "No space left on device")

    before = path.read_bytes()
    monkeypatch.setattr(np.lib.format, "write_array", full_disk)
    with pytest.raises(GeogamError, match="No space left"):
        gam("normal ~ x", data).save(path)
    assert path.read_bytes() == before and list(path.parent.iterdir()) == [path]


@pytest.mark.skipif(os.name == "nt", reason="Windows has no such permission bits")
@pytest.mark.parametrize("mode", [0o600, 0o640, 0o666])
def test_saving_again_keeps_permissions_and_links(data, path, mode):
    path.chmod(mode)
    link = path.with_name("link")
    link.symlink_to(path)
    gam("normal ~ x", data).save(link)
    assert link.is_symlink() and path.stat().st_mode & 0o777 == mode
    assert load(path).formula == "normal ~ x"


def test_a_tilde_is_the_home_folder(shoe, tmp_path, monkeypatch):
    for name in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(name, str(tmp_path))
    shoe.save("~/mesh")
    assert (tmp_path / "mesh").is_file() and load("~/mesh").area == shoe.area


@pytest.mark.parametrize(
    "change",
    [
        edited('"recipe": {"object"', '"recipe": null, "was": {"object"'),
        edited('"size": 300', '"size": 299'),
        lambda members: members.update(
            {n: c.replace(b"(300,), }", b"(300,(, }") for n, c in members.items()}
        ),
        lambda members: members.pop("3.npy"),
    ],
)
def test_a_sound_archive_with_unsound_content(path, change):
    with pytest.raises(GeogamError, match="damaged"):
        load(rewritten(path, change))


def test_a_released_file_keeps_the_meaning_its_expressions_had(tmp_path):
    path, rows = expressions_saved.PATH, expressions_saved.rows()[:10]
    load(path).save(tmp_path / "again")
    for fit in (load(path), load(tmp_path / "again")):
        assert_allclose(fit.predict(rows, se=True), pd.read_csv(path.with_suffix(".csv")), 1e-8)
