"""Names in figures and tables. Math between dollar signs is typeset, and all else stays text."""

import functools
import re
import unicodedata
import warnings
from collections.abc import Iterable

from matplotlib import font_manager
from matplotlib.mathtext import MathTextParser
from matplotlib.text import Text

from jbqa_env.base.checks import warn

# As in Markdown, a price is no math: that has no space inside its signs, and no digit after them.
_MATH = re.compile(r"(?<!\\)(\$(?=\S)[^$]+(?<=[^\s\\])\$)(?!\d)")
_GREEK = "αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΦΨΩ"
_LATEX = str.maketrans(
    {sign: f"\\{sign}" for sign in "&%$#_{}"}
    | {sign: f"{{{sign}}}" for sign in "[]*"}  # They would be read as part of the \\ before them.
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
    | {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "\n": " "}
    | {"−": "$-$", "µ": r"$\mu$", "≤": r"$\le$", "≥": r"$\ge$"}
    | {
        letter: f"$\\{name.title() if letter.isupper() else name}$"
        for letter in _GREEK
        for name in [unicodedata.name(letter).split()[-1].lower().replace("lamda", "lambda")]
    }
)


def as_label(name: str) -> str:
    """For Matplotlib, which would read any $ as math, and hide a name that begins with _."""
    text = "".join(part if is_math else part.replace("$", r"\$") for part, is_math in _split(name))
    return f" {text}" if name.startswith("_") else text


def as_latex(name: str) -> str:
    text = "".join(part if is_math else part.translate(_LATEX) for part, is_math in _split(name))
    if any(ord(sign) > 0x17F and sign not in "–—‘’“”…" for sign in text):
        warn(
            f"pdfLaTeX cannot typeset {name!r}. Compile the table with XeLaTeX and a font that has "
            "its characters, such as that of the package ctex for Chinese.",
            UserWarning,
        )
    return text


def fit_fonts(texts: Iterable[Text]) -> None:
    """Give each text an installed font that has its characters, or warn that there is none."""
    for text in (text for text in texts if not text.get_text().isascii()):
        own = font_manager.findfont(text.get_fontproperties())
        if lacking := frozenset(_lacking(own, text.get_text())):
            if (family := _family_with(lacking)) is None:
                warn(
                    f"No installed font has the characters of {text.get_text()!r}, so the figure "
                    "cannot show them. Install one, such as Noto Sans CJK, and empty Matplotlib's "
                    "cache.",
                    UserWarning,
                )
            else:  # It goes first, because text with math in it has no second choice.
                text.set_fontfamily([family, *text.get_fontfamily()])


def _split(name: str) -> list[tuple[str, bool]]:
    """Its pieces, and whether each is math. What Matplotlib cannot parse is not."""
    return [(part, i % 2 == 1 and _parses(part)) for i, part in enumerate(_MATH.split(name))]


@functools.cache
def _parses(math: str) -> bool:
    try:
        with warnings.catch_warnings(action="ignore"):
            MathTextParser("path").parse(math)
    except ValueError:
        return False
    return math.isascii() and not re.search(r"(?<!\\)[%&#]", math)


def _lacking(path: str, signs: Iterable[str]) -> list[str]:
    font = font_manager.get_font(path)
    return [sign for sign in signs if sign.isprintable() and not font.get_char_index(ord(sign))]


@functools.cache
def _family_with(signs: frozenset[str]) -> str | None:
    for entry in sorted(font_manager.fontManager.ttflist, key=lambda e: "Sans" not in e.name):
        try:
            if "Last Resort" not in entry.name and not _lacking(entry.fname, signs):
                return entry.name
        except (OSError, RuntimeError):  # It has been removed, or is damaged.
            continue
    return None
