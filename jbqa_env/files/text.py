"""Text files in whichever encoding an editor or a spreadsheet chose."""

import codecs
from pathlib import Path

from jbqa_env.files.formats import read_start
from jbqa_env.files.variables import FileError

MAX_TEXT_BYTES = 2**28

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_PLAIN = (
    dict.fromkeys(map(ord, "\u2212\u2013"), "-")  # a typographic minus or dash
    | dict.fromkeys(map(ord, "\xa0\u202f"), " ")  # no-break spaces
    | dict.fromkeys(map(ord, "\ufeff\u200b\x1a"), "")  # marks that cannot be seen
    | {code: chr(code - 0xFEE0) for code in range(0xFF01, 0xFF5F)}  # full-width ASCII
)


def read_text(path: Path) -> str:
    """The file's text, with plain line ends, spaces and minus signs."""
    start = read_start(path, 64)
    if (size := path.stat().st_size) > MAX_TEXT_BYTES:
        raise FileError(
            f"{path} has {size:,} bytes, over the limit of {MAX_TEXT_BYTES:,} for text. "
            "Save it as .npy or .mat."
        )
    encoding = next((name for mark, name in _MARKS.items() if start.startswith(mark)), None)
    if encoding is None and start.count(0) > len(start) // 3:  # UTF-16 without its mark
        encoding = "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    # Digits and setting names are ASCII in every code page. Any other byte can only be part of a
    # title or a comment, or else of a value that is then refused.
    text = path.read_bytes().decode(encoding or "utf-8", errors="replace")
    if "\0" in text:
        raise FileError(f"{path} is not a text file: it begins with {start[:12]!r}.")
    if not text.isascii() or "\x1a" in text:
        text = text.translate(_PLAIN)
    return text.replace("\r\n", "\n").replace("\r", "\n")
