"""Any name and any words, in characters that LaTeX accepts."""

import re
import unicodedata

_ESCAPES = {
    **{character: "\\" + character for character in "#$%&_{}"},
    **dict.fromkeys(" \xa0", r"\ "),
    **dict.fromkeys("'`′", r"\prime "),
    "\\": r"\backslash ",
    "^": r"\wedge ",
    "~": r"\sim ",
    '"': r"\prime\prime ",
    "…": r"\dots ",
    "×": r"\times ",
    "≥": r"\ge ",
    "≤": r"\le ",
    "−": "-",
    "∈": r"\in ",
    "ℓ": r"\ell ",
    "𝒦": r"\mathcal{K}",
    "𝒮": r"\mathcal{S}",
}
ACCENTS = {"\u0303": "tilde", "\u0302": "hat", "\u030c": "check", "\u030a": "mathring"}
ACCENTS |= {"\u0304": "overline", "\u0332": "underline"}
_GREEK = "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau"
_GREEK += " upsilon phi chi psi omega Gamma Delta Theta Lambda Xi Pi Sigma Upsilon Phi Psi Omega"
_MORE_LETTERS = "varepsilon vartheta varphi varrho ell max min star prime"
_STYLES = "tilde hat bar check dot breve vec widetilde widehat overline underline mathring"
_STYLES += " mathbf mathrm mathcal mathsf mathit boldsymbol"


def _character(character: str) -> str:
    if character in _ESCAPES:
        return _ESCAPES[character]
    if character.isascii() and character.isprintable():
        return character
    *kind, letter = unicodedata.name(character, "? ?").replace("LAMDA", "LAMBDA").split()
    letter = letter.title() if "CAPITAL" in kind else letter.lower()
    if "GREEK" in kind and letter in _GREEK.split():
        return f"\\{letter} "
    return rf"\langle {ord(character):04X} \rangle "


def _is_latex(name: str) -> bool:
    """Whether the name is written in LaTeX, and with known commands in a form that compiles."""
    letters = "|".join([*_GREEK.split(), *_MORE_LETTERS.split()])
    text = re.sub(
        rf"\\({letters})(?![a-zA-Z])|[A-Za-z0-9,+*-](?![a-z]*\{{)", "#", name.replace("#", "?")
    )
    sequence = r"(?: ?#(?:_#(?:\^#)?|\^#(?:_#)?)?)+"
    group = re.compile(rf"(?:\\(?:{'|'.join(_STYLES.split())}))?\{{{sequence}\}}")
    while group.search(text):
        text = group.sub("#", text)
    return bool(re.search(r"[\\{]", name) and re.fullmatch(sequence, text))


def latex_name(name: str, subscript: str = "", bold: bool = False) -> str:
    """A symbol, with its own subscript, as in W0 or f_q, before the one that is given."""
    if _is_latex(name):
        return f"{{{name}}}" + f"_{{{subscript}}}" * bool(subscript)
    name = unicodedata.normalize("NFD", name)
    accents = [ACCENTS[mark] for mark in name if mark in ACCENTS]
    name = "".join(mark for mark in name if mark not in ACCENTS)
    stem = name.rstrip("²′")
    above = name[len(stem) :].replace("²", "2").replace("′", r"\prime ")
    if match := re.fullmatch(r"(.+)_([a-z0-9μ]{1,3})|([^\W\d_]+)([0-9]+)", stem, re.DOTALL):
        stem, own = filter(None, match.groups())
        own = (
            rf"\mathrm{{{own}}}" if re.fullmatch("[a-z]{3}", own) else "".join(map(_character, own))
        )
        subscript = ",".join(filter(None, [own, subscript]))
    letters = f"\\{stem} " if stem in _GREEK.split() else "".join(map(_character, stem))
    if len(stem) > 1 and stem not in _GREEK.split():
        letters = rf"\{'mathbf' if bold else 'mathrm'}{{{letters}}}"
    elif bold:
        letters = (
            rf"\{'mathbf' if stem.isascii() and len(stem) == 1 else 'boldsymbol'}{{{letters}}}"
        )
    for accent in accents:
        letters = rf"\{accent}{{{letters}}}"
    return (letters or "{}") + f"^{{{above}}}" * bool(above) + f"_{{{subscript}}}" * bool(subscript)


def latex_words(text: str) -> str:
    """A line of prose, in which backquotes mark symbols."""
    parts = text.split("`")
    parts[1::2] = [f"${latex_name(name)}$" for name in parts[1::2]]
    unusual = re.compile(r"[^A-Za-z0-9 .,;:()'/!?-]")
    parts[::2] = [unusual.sub(lambda x: f"${_character(x[0])}$", words) for words in parts[::2]]
    parts[::2] = [re.sub(r"\b([\d.]+)e(-?)0*(\d+)", _power_of_ten, words) for words in parts[::2]]
    return rf"\text{{{''.join(parts)}}}"


def _power_of_ten(number: re.Match[str]) -> str:
    digits, sign, exponent = number.groups()
    return "$" + rf"{digits} \cdot " * (digits != "1") + f"10^{{{sign}{exponent}}}$"
