"""Which encoding a text file has."""

import codecs
import re

from etcphd.errors import InputError
from etcphd.io.options import ReadOptions

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}


def marked_encoding(start: bytes) -> str | None:
    """The encoding that a byte-order mark names, if the bytes begin with one."""
    return next((encoding for mark, encoding in _MARKS.items() if start.startswith(mark)), None)


def as_text(data: bytes) -> str:
    """A small file as editors save it: with a mark, in UTF-8, or in a Western code page."""
    data = data.removeprefix(codecs.BOM_UTF8)
    try:
        return data.decode(marked_encoding(data) or "utf-8")
    except UnicodeDecodeError:
        return data.decode("latin-1")


def find_encoding(source: str, start: bytes, options: ReadOptions) -> str:
    """The encoding of a file that begins with `start`."""
    if options.encoding:
        try:
            b"\n".decode(options.encoding, "replace")
        except (LookupError, ValueError):
            raise InputError(f"there is no encoding (--encoding) {options.encoding!r}") from None
        return options.encoding
    if marked := marked_encoding(start):
        return marked
    if start.count(0) > len(start) / 3:
        return "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    text = codecs.getincrementaldecoder("utf-8")("replace").decode(start)
    damaged = text.count("\ufffd")
    if damaged <= (len(text) - len(text.encode("ascii", "ignore"))) / 4:
        return "utf-8"
    encoding = "cp1252"
    # Lone high bytes are accents and signs such as °, too few for statistics to place.
    if re.search(rb"[\x80-\xff]{3}", start):
        from charset_normalizer import from_bytes

        pages = ["cp1252", "cp1251", "gb18030", "cp932", "cp949", "big5"]
        if best := from_bytes(start.rpartition(b"\n")[0], cp_isolation=pages).best():
            encoding = best.encoding
    options.note(f"{source}: not UTF-8, so read as {encoding}; encoding (--encoding) overrides it")
    return encoding
