"""Writes text and numbers for LaTeX, and estimates how wide they will be."""

import re
import unicodedata

_GREEK_NAMES = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau upsilon phi chi psi "
    "omega Gamma Delta Theta Lambda Xi Pi Sigma Upsilon Phi Psi Omega"
)
_MATH_SIGNS = {"≤": r"\leq", "≥": r"\geq", "≠": r"\neq", "≈": r"\approx", "∞": r"\infty", "\N{MINUS SIGN}": "-"}


def _greek_letter(name: str) -> str:
    """Returns the letter that LaTeX calls by this name."""
    case = "CAPITAL" if name.istitle() else "SMALL"
    return unicodedata.lookup(f"GREEK {case} LETTER {name.upper().replace('LAMBDA', 'LAMDA')}")


# pdfLaTeX knows accented Latin letters, but stops at these.
_AS_MATHEMATICS = {
    **_MATH_SIGNS,
    **{_greek_letter(name): "\\" + name for name in _GREEK_NAMES.split()},
    **{subscript: rf"{{}}\sb{digit}" for digit, subscript in enumerate("₀₁₂₃₄₅₆₇₈₉")},
    **{superscript: rf"{{}}\sp{digit}" for digit, superscript in enumerate("⁰¹²³⁴⁵⁶⁷⁸⁹")},
}
_ESCAPES = {
    **{character: "\\" + character for character in "&%$#_{}"},
    # Braces keep [ and * from being read as arguments of a line break, and hyphens from joining into a dash.
    **{character: "{" + character + "}" for character in "[]*-"},
    **{character: rf"\ensuremath{{{command}}}" for character, command in _AS_MATHEMATICS.items()},
    "\\": r"\textbackslash{}",
    "^": r"\textasciicircum{}",
    "~": r"\textasciitilde{}",
    "|": r"\textbar{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "`": r"\textasciigrave{}",
    '"': r"\texttt{\char34}",
    "\n": " ",
}

# The widths of characters in LaTeX's default font, in em, rounded up. A hyphen counts as a minus sign.
_WIDTHS = {
    **dict.fromkeys("abcdefghknopqsuvxyz", 0.56),
    **dict.fromkeys("0123456789", 0.5),
    **dict.fromkeys(" ()ijlrt", 0.39),
    **dict.fromkeys(".,:;|[]", 0.29),
    **dict.fromkeys("mwMW%@", 1.03),
}
_OTHER_WIDTH = 0.8

_AT_PUNCTUATION = re.compile(r"(?<=[_:,(+*/=-])|(?<=[a-z]\.)|(?=\[)")
# TeX breaks a line between two letters only if it must.
_RELUCTANT_BREAK = r"\penalty900{}"
_LETTERS_BETWEEN_BREAKS = 4


def text_width(text: str) -> float:
    """Returns about the width of a text in em, erring on the wide side."""
    return sum(_WIDTHS.get(character, _OTHER_WIDTH) for character in text)


def escape(text: str) -> str:
    """Returns the LaTeX that prints the text as it is written."""
    return "".join(_ESCAPES.get(character, character) for character in unicodedata.normalize("NFC", text))


def escape_number(cell: str) -> str:
    """Returns the LaTeX for a cell of a table, with a minus sign in place of a number's hyphen."""
    return escape(re.sub(r"-(?=\d|inf)", "\N{MINUS SIGN}", cell))


def escape_breakable(text: str, widest: float) -> str:
    """As `escape`, but a line may break within a word of more than ``widest`` em. No hyphen is added to a name."""
    words = unicodedata.normalize("NFC", text).split(" ")
    return " ".join(_breakable_word(word, widest) for word in words)


def _breakable_word(word: str, widest: float) -> str:
    """Lets a wide word break at its punctuation, and between letters where that is not enough."""
    if word == "~":
        return r"\ensuremath{\sim}"  # between the sides of a formula, where a text's tilde would sit too high
    if text_width(word) <= widest:
        return escape(word)
    pieces = []
    for piece in filter(None, _AT_PUNCTUATION.split(word)):
        step = len(piece) if text_width(piece) <= widest else _LETTERS_BETWEEN_BREAKS
        runs = [piece[start : start + step] for start in range(0, len(piece), step)]
        pieces.append(_RELUCTANT_BREAK.join(escape(run) for run in runs))
    return r"\allowbreak{}".join(pieces)
