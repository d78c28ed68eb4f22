"""Turns a file's bytes into text."""

import bz2
import codecs
import gzip
import lzma
import os
import re
import zlib
from collections.abc import Callable
from pathlib import Path

from ...errors import warn

_COMPRESSED: dict[bytes, Callable[[bytes], bytes]] = {
    b"\x1f\x8b": gzip.decompress,
    **{b"BZh%d1AY" % level: bz2.decompress for level in range(1, 10)},
    b"\xfd7zXZ": lzma.decompress,
}
#: How zip archives and Excel's older files start.
WORKBOOK_MARKS = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}


def read_bytes(path: str | os.PathLike[str]) -> bytes:
    """The content of a file, compressed or not."""
    raw = Path(path).expanduser().read_bytes()
    for magic, decompress in _COMPRESSED.items():
        if raw.startswith(magic):
            try:
                raw = decompress(raw)
            except (OSError, EOFError, ValueError, zlib.error, lzma.LZMAError) as error:
                raise ValueError(f"{path} is damaged or cut short ({error}). Copy it again.") from None
    return raw


def read_text(path: str | os.PathLike[str], encoding: str | None = None, raw: bytes | None = None) -> str:
    """The text of a file, or of its content ``raw``, with every kind of line end as a newline."""
    raw = read_bytes(path) if raw is None else raw
    if raw.startswith(WORKBOOK_MARKS):
        raise ValueError(f"{path} is a workbook or a zip archive. Save the sheet as CSV, or unpack it.")
    text = _decoded(raw, encoding or _marked(raw), path).rstrip("\x1a")
    if "\0" in text:
        raise ValueError(f"{path} is not a text file. Give a delimited table, or name the file .h5ad, .h5 or .zarr.")
    return re.sub(r"\r+\n?", "\n", text.replace("\ufeff", ""))


def _marked(raw: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if raw.startswith(mark):
            return encoding
    # Tables are mostly digits, which UTF-16 pads with a zero byte.
    even, odd = raw[:4000:2].count(0), raw[1:4000:2].count(0)
    if max(even, odd) > len(raw[:4000]) / 4 > 10 * min(even, odd):
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _decoded(raw: bytes, encoding: str | None, path: object) -> str:
    try:
        return raw.decode(encoding or "utf-8")
    except LookupError:
        raise ValueError(f"Unknown encoding {encoding!r}. Use a name such as utf-8, cp1252 or shift_jis.") from None
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        if encoding is not None:
            raise ValueError(f"{path}, line {line}: the text is not {encoding}. Set the encoding.") from None
        lenient = raw.decode(errors="replace")
        mostly = len(re.findall(r"[^\0-\x7f\ufffd]", lenient)) > 2 * lenient.count("\ufffd")
        if b"\0" not in raw:
            remedy = "stray bytes are replaced" if mostly else "it is read as Windows-1252"
            warn(f"{path}, line {line}: not UTF-8, so {remedy}. If names look wrong, set the encoding.")
        return lenient if mostly else raw.decode("cp1252", errors="replace")
