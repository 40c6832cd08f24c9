"""A saved file that was changed is refused as it is opened, or works."""

import io
import json
import warnings
import zipfile

import numpy as np
import pytest

from geogam import GeogamError, load
from tests.fixtures import saved
from tests.shared_data import FIXTURES

FILES = sorted(path for path in FIXTURES.glob("version*/*.geogam") if path.stem != "mesh")
WRONG_VALUES = [
    None,
    True,
    -1,
    0,
    1,
    7,
    10**20,
    0.5,
    -0.5,
    {"float": "nan"},
    "",
    "Identity",
    "x",
    [],
    ["x"],
    [1],
    [None],
    {"dict": []},
    {"dict": [["x", 1]]},
    {"tuple": []},
    {"slice": [0, 9]},
    {},
    {"no": 1},
]


def members_of(path):
    with zipfile.ZipFile(path) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


def write(path, members):
    """With true checksums, so that they are not what catches the change."""
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in members.items():
            archive.writestr(name, content)


def opens(path):
    """Whether it is accepted. If so, using it may raise only our own error."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            fit = load(path)
        except GeogamError:
            return False
        for use in (
            lambda: fit.predict(saved.rows()[:5], se=True),
            lambda: repr(fit.summary(scb=False, moran=False)),
            lambda: (fit.residuals(), fit.hyperparameters, fit.sp, repr(fit)),
        ):
            try:
                use()
            except GeogamError:
                continue
    return True


def edit_a_field(members, random):
    """Give one field a wrong value, another array or another record. Returns what was done."""
    document = json.loads(members["geogam.json"])
    ours = [own for own in document["objects"] if not own["class"].startswith("registered")]
    kinds = sorted({own["class"] for own in ours})
    kind = kinds[random.integers(len(kinds))]
    record = random.choice([own for own in ours if own["class"] == kind])
    key = random.choice(list(record["fields"]))
    old, value = record["fields"][key], WRONG_VALUES[random.integers(len(WRONG_VALUES))]
    if isinstance(old, dict) and old.keys() & {"array", "object"} and random.random() < 0.6:
        (tag,) = old
        value = {tag: int(random.integers(len(members) - 1 if tag == "array" else len(ours)))}
    record["fields"][key] = value
    members["geogam.json"] = json.dumps(document)
    return f"{key} of {kind} = {value}"


@pytest.mark.parametrize("path", FILES, ids=lambda path: f"{path.parent.name} {path.stem}")
def test_an_edited_field_is_refused_or_works(path, tmp_path):
    whole, random, outcomes = members_of(path), np.random.default_rng(FILES.index(path)), []
    for _ in range(20):
        edit = edit_a_field(members := dict(whole), random)
        write(tmp_path / "fit", members)
        try:
            outcomes.append(opens(tmp_path / "fit"))
        except Exception as error:
            raise AssertionError(edit) from error
    assert outcomes.count(False) >= 10


@pytest.mark.parametrize(
    ("record", "key", "value", "message"),
    [
        ("gaussian", "link", "Identity", "the 'link' of a 'gaussian' is not one of 'identity'"),
        ("fitted model", "notes", None, "the 'notes' of a 'fitted model' is not a list of"),
        ("estimate", "count", 1.5, "the 'count' of a 'estimate' is not a whole number"),
        ("basis", "smooth", {"object": 0}, "the 'smooth' of a 'basis' is not a smooth"),
        ("term", "colour", "red", "a 'term' of format 1 has no 'colour'"),
    ],
)
def test_the_error_names_the_field(record, key, value, message, tmp_path):
    members = members_of(FIXTURES / "version1" / "curves.geogam")
    document = json.loads(members["geogam.json"])
    next(own for own in document["objects"] if own["class"] == record)["fields"][key] = value
    write(tmp_path / "fit", members | {"geogam.json": json.dumps(document)})
    with pytest.raises(GeogamError, match=message):
        load(tmp_path / "fit")


def test_a_flipped_byte_is_always_refused_in_the_content_and_harmless_elsewhere(tmp_path):
    source, path = FIXTURES / "version1" / "curves.geogam", tmp_path / "fit"
    whole, rows, random = source.read_bytes(), saved.rows()[:5], np.random.default_rng(0)
    is_content = np.zeros(len(whole), dtype=bool)
    for member in zipfile.ZipFile(io.BytesIO(whole)).infolist():
        lengths = np.frombuffer(whole, "<u2", 2, member.header_offset + 26)  # its name and extras
        start = member.header_offset + 30 + int(lengths.sum())
        is_content[start : start + member.compress_size - 1] = True  # the last may be padding
    expected = load(source).predict(rows, se=True)
    for places in (np.flatnonzero(is_content), np.flatnonzero(~is_content)):
        for place in random.choice(places, 60):
            damaged = bytearray(whole)
            damaged[place] ^= 1 << random.integers(8)
            path.write_bytes(damaged)
            try:
                fit = load(path)
            except GeogamError:
                continue
            assert not is_content[place] and fit.predict(rows, se=True).equals(expected)


def test_a_flipped_byte_behind_a_true_checksum_is_refused_or_works(tmp_path):
    """In the document, or in the header that gives an array's type and shape."""
    whole, random = members_of(FIXTURES / "version2" / "tension.geogam"), np.random.default_rng(0)
    outcomes = []
    for name in [*["geogam.json"] * 50, *random.choice(list(whole), 50)]:
        damaged = bytearray(whole[name])
        damaged[random.integers(len(damaged) if "json" in name else 70)] ^= 1 << random.integers(7)
        write(tmp_path / "fit", whole | {name: bytes(damaged)})
        outcomes.append(opens(tmp_path / "fit"))
    assert 0 < outcomes.count(True) < 30
