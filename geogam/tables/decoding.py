"""Open a text file, whatever its compression and encoding."""

from __future__ import annotations

import bz2
import codecs
import gzip
import io
import lzma
import re
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO, TextIO, cast

import charset_normalizer

from geogam.errors import GeogamError
from geogam.utils.notes import note

_MARKS = {
    (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE): "utf-32",
    (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE): "utf-16",
}
_CODE_PAGES = ["cp1251", "gb18030", "cp932", "cp949", "big5", "cp1253", "cp1255", "cp1256", "cp874"]
"""Windows' code pages for scripts other than Latin."""
_WORD = re.compile(rb"[A-Za-z]{0,30}[\x80-\xff][\x40-\xff]{0,200}[\x80-\xbf]{0,3}")
"""A long word is taken in pieces, which never end inside a character of UTF-8."""
_ENOUGH_WORDS = 5000
_AS_WESTERN = "geogam.cp1252"


def _as_western(error: UnicodeError) -> tuple[str, int]:
    """Bytes that an encoding cannot explain are read as cp1252, so no cell can stop the reading."""
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", "backslashreplace"), error.end


codecs.register_error(_AS_WESTERN, _as_western)


@contextmanager
def _unpacked(path: Path) -> Iterator[BinaryIO]:
    try:
        with open(path, "rb") as raw:
            head = raw.peek(10)
            if head.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
                raise GeogamError(f"{path} is a zip archive or a workbook. Export it as text.")
            if head.startswith(b"\x1f\x8b"):
                yield cast(BinaryIO, gzip.open(raw))  # noqa: SIM115  (it holds only `raw`)
            elif head.startswith(b"\xfd7zXZ"):
                yield cast(BinaryIO, lzma.open(raw))  # noqa: SIM115
            else:
                is_bzip = head.startswith(b"BZh") and head[4:10] == b"1AY&SY"
                yield cast(BinaryIO, bz2.open(raw)) if is_bzip else raw  # noqa: SIM115
    except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
        raise GeogamError(f"{path} could not be read ({error}). Check that it is whole.") from None


@dataclass(frozen=True)
class TextFile:
    path: Path
    encoding: str

    @classmethod
    def detect(cls, path: Path, encoding: str | None = None) -> TextFile:
        if encoding is None:
            return cls(path, _marked_encoding(path) or _guessed_encoding(path))
        try:
            "".encode(encoding)
            name = codecs.lookup(encoding).name
        except (LookupError, TypeError):
            raise GeogamError(f"encoding={encoding!r} is not known. Try 'cp1252'.") from None
        return cls(path, "utf-8-sig" if name == "utf-8" else name)

    @contextmanager
    def open(self) -> Iterator[TextIO]:
        """The text, with every kind of line end as a newline."""
        with _unpacked(self.path) as raw, io.TextIOWrapper(raw, self.encoding, _AS_WESTERN) as text:
            try:
                yield text
            except UnicodeError as error:
                raise GeogamError(
                    f"{self.path} is not {self.encoding} text ({error}). Give another encoding=."
                ) from None


def _marked_encoding(path: Path) -> str | None:
    with _unpacked(path) as file:
        head = file.read(4)
    for marks, encoding in _MARKS.items():
        if head.startswith(marks):
            return encoding
    return None if 0 not in head else "utf-16-be" if head[0] == 0 else "utf-16-le"


def _foreign_words(path: Path) -> set[bytes]:
    """Distinct words with bytes beyond ASCII: all of them, or enough to judge by."""
    words: set[bytes] = set()
    with _unpacked(path) as file:
        while len(words) < _ENOUGH_WORDS and (chunk := file.read(1 << 20) + file.readline()):
            if not chunk.isascii():
                words.update(_WORD.findall(chunk))
    return words


def _is_utf8(word: bytes) -> bool:
    return word.decode("utf-8", "ignore").encode() == word


def _guessed_encoding(path: Path) -> str:
    """UTF-8 unless most words are not valid as that, so a valid file is never guessed at."""
    words = sorted(_foreign_words(path))
    strays = [word for word in words if not _is_utf8(word)]
    if 2 * len(strays) <= len(words):
        return "utf-8-sig"
    # In a Latin alphabet most letters are ASCII. One code page cannot be told from the next by a
    # few place names, so the commonest is assumed.
    sample, encoding = b" ".join(strays), "cp1252"
    if re.search(rb"[\x80-\xff]{3}", sample) and 2 * len(re.findall(rb"[A-Za-z]", sample)) < len(
        sample
    ):
        best = charset_normalizer.from_bytes(sample, cp_isolation=_CODE_PAGES).best()
        encoding = encoding if best is None else best.encoding
    note(
        f"{path.name} is not UTF-8, and was read as {encoding}, giving words such as "
        f"{strays[0].decode(encoding, _AS_WESTERN)!r}. If that is wrong, give bam() encoding=."
    )
    return encoding
