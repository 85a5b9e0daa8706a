"""Names in figures and tables. Math between dollar signs is typeset, and all else stays text."""

import functools
import re
import unicodedata
import warnings
from collections.abc import Iterable

from matplotlib import font_manager
from matplotlib.mathtext import MathTextParser
from matplotlib.text import Text
from rich.cells import cell_len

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


def width_of(label: str, size: float) -> float:
    """About that of its widest line, in points. It errs on the wide side."""
    lines = _MATH.sub(lambda math: re.sub(r"\\\w+", "x", math[0]), label).split("\n")
    return size * max(sum(map(_ems, line)) for line in lines)


def wrapped(label: str, points: float, size: float) -> str:
    """The label in lines of this width, broken after a space or a separator where it has one."""
    lines = [""]
    for part, is_math in _split(label):
        for word in [part] if is_math else re.split(r"(?<=[ /_\n-])", part):
            is_long = not is_math and width_of(word, size) > points
            for piece in re.findall(r"(?s)\\\$|.", word) if is_long else [word]:
                if lines[-1].strip() and width_of((lines[-1] + piece).rstrip(), size) > points:
                    lines.append("")
                lines[-1] += piece
    return "\n".join(line.rstrip() for line in lines)


def _ems(sign: str) -> float:
    if cell_len(sign) > 1 or sign in "MWmw@%":
        return 1.0
    return 0.78 if sign.isupper() else 0.4 if sign in "fijlrt .,:;/()-'" else 0.64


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
