"""The bytes of a text file to UTF-8 with plain line ends."""

import codecs
import re
from collections.abc import Sequence

from .errors import InputError, option, quote
from .grid import name_key

_MARKS = {  # UTF-32 first: its little-endian mark begins with that of UTF-16
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_CODE_PAGES = [
    *(f"cp{number}" for number in (1252, 1250, 1251, 1253, 1254, 1255, 1256, 1257, 874)),
    *("cp932", "gb18030", "cp949", "cp950"),
]
_SAMPLE = 1 << 16


def to_utf8(data: bytes, encoding: str | None, wanted: Sequence[str]) -> tuple[bytes, list[str]]:
    """The text in UTF-8, and a note if its encoding had to be assumed."""
    notes = []
    encoding = _marked_encoding(data) or encoding
    if encoding is None and re.search(rb"[\x01-\x08\x0e-\x19]", data[:1024]):
        raise InputError("The file is not a table. Save it as CSV, xlsx or Parquet.")
    if encoding is not None:
        data = _transcode(data, encoding)
    elif not data.isascii() and _decode(data, "utf-8") is None:
        encoding = _code_page(data, wanted)
        data = _transcode(data, encoding)
        words = _foreign_cells(_sample(data))
        notes.append(
            f"The file is not in UTF-8 and was read as {encoding}, which gives "
            f"{quote(words[0].decode(errors='ignore'))}. If that is misspelt, name the encoding, "
            f"as in {option('encoding', 'cp1250')}."
        )
    if b"\r" in data:
        data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return data.removeprefix(codecs.BOM_UTF8).removesuffix(b"\x1a"), notes


def _marked_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows by the zero byte on one side of each digit and separator.
    even, odd = data[0:1024:2], data[1:1024:2]
    for high, low, encoding in (odd, even, "utf-16-le"), (even, odd, "utf-16-be"):
        if high.count(0) > len(high) / 3 + 4 * low.count(0):
            return encoding
    return None


def _decode(data: bytes, encoding: str) -> str | None:
    try:
        return data.decode(encoding)
    except UnicodeError:
        return None


def _transcode(data: bytes, encoding: str, cause: str = "") -> bytes:
    try:
        return data.decode(encoding).encode()
    except UnicodeDecodeError as error:
        line = len(re.findall("\r\n?|\n", data[: error.start].decode(encoding, "replace"))) + 1
        raise InputError(
            f"Line {line} is not valid {encoding}{cause}. Retype that line, save the file as "
            f"UTF-8, or name its encoding, as in {option('encoding', 'cp1252')}."
        ) from None
    except (LookupError, UnicodeError):
        raise InputError(
            f"The encoding {quote(encoding)} is unknown. Give one such as utf-8 or cp1252."
        ) from None


def _sample(data: bytes) -> bytes:
    """Some text round the first byte beyond ASCII, not cut in the middle of a character."""
    start = next(re.finditer(rb"[\x80-\xff]", data)).start()
    end = re.compile(rb"[\r\n]|\Z").search(data, start + _SAMPLE)
    return data[max(0, start - 200) : end.start() if end else None]


def _foreign_cells(sample: bytes) -> list[bytes]:
    return [cell for cell in dict.fromkeys(re.split(rb"[,;\t\r\n]", sample)) if not cell.isascii()]


def _code_page(data: bytes, wanted: Sequence[str]) -> str:
    """The likeliest code page. A wrong one misspells labels but keeps them apart."""
    sample = _sample(data)
    runs = re.findall(rb"[\x80-\xff]+", sample)

    # Under a mixture of encodings, one label would have two spellings and become two groups.
    in_utf8 = [text for run in runs if (text := _decode(run, "utf-8"))]
    if 2 * len(in_utf8) > len(runs) or re.search(rb"\xc3[\x80-\xbf](?<![\x80-\xff]..)[ -~]", data):
        _transcode(data, "utf-8", ", though other text in the file is")

    readings = {page: text for page in _CODE_PAGES if (text := _decode(sample, page))}
    if names := [name_key(name) for name in wanted if not name.isascii()]:
        for page, text in readings.items():
            key = name_key(text)
            if all(name in key for name in names):
                return page
    # Detectors do poorly on a few scattered accents, which are nearly always Western.
    if "cp1252" in readings and sum(map(len, runs)) < 1.5 * len(runs):
        return "cp1252"

    import charset_normalizer

    words = b" ".join(_foreign_cells(sample))
    best = charset_normalizer.from_bytes(words, cp_isolation=list(readings)).best()
    return best.encoding if best else next(iter(readings), "utf-8")
