"""A saved file: a zip of one JSON document and plain NumPy arrays. Reading calls no code that the
file chooses.
"""

from __future__ import annotations

import json
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from geogam.errors import GeogamError
from geogam.storage.schemas import FORMAT_VERSION
from geogam.storage.values import Reader, Writer
from geogam.utils.paths import PathLike, existing, replacing

_DOCUMENT = "geogam.json"


def write(value: object, path: PathLike) -> None:
    """Write `value` so that `path` holds either its old content or the whole new file."""
    writer = Writer()
    root = writer.encode(value)
    document = {"version": FORMAT_VERSION, "objects": writer.objects, "root": root}
    with replacing(path) as file, zipfile.ZipFile(file, "w", compresslevel=1) as archive:
        archive.writestr(_DOCUMENT, json.dumps(document), zipfile.ZIP_DEFLATED)
        for number, array in enumerate(writer.arrays):
            # Whole numbers shrink to a quarter. Floats hardly do, and would only be slow.
            archive.compression = (
                zipfile.ZIP_DEFLATED if array.dtype.kind in "iub" else zipfile.ZIP_STORED
            )
            with archive.open(f"{number}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, allow_pickle=False)


@contextmanager
def blaming_damage(path: PathLike) -> Iterator[None]:
    """A damaged file can make a reader fail in any way at all. Report each as damage."""
    try:
        yield
    except GeogamError:
        raise
    except Exception as error:
        raise GeogamError(
            f"{path} is truncated, damaged or not a geogam file ({error}). Save it again."
        ) from None


def read(path: PathLike) -> object:
    """Read what `write` wrote, once every checksum is seen to be right."""
    with blaming_damage(path), zipfile.ZipFile(existing(path)) as archive:
        if (member := archive.testzip()) is not None:
            raise zipfile.BadZipFile(f"the checksum of {member} is wrong")
        document = json.loads(archive.read(_DOCUMENT))
        if type(document["version"]) is not int or document["version"] < 1:
            raise ValueError(f"{document['version']!r} is no format's number")
        if document["version"] > FORMAT_VERSION:
            raise GeogamError(
                f"{path} was saved in format {document['version']} by a newer geogam; this one "
                f"reads up to format {FORMAT_VERSION}. Upgrade geogam."
            )
        reader = Reader(archive, document["version"])
        for record in document["objects"]:
            reader.add_object(record)
        return reader.decode(document["root"])
