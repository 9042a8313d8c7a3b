"""The names of a user's symbols, in forms that stay text wherever they are put: in code, comments and LaTeX."""

import re
import unicodedata

import sympy
from sympy.printing.latex import greek_letters_set

_GREEK = {*greek_letters_set, *map(str.title, greek_letters_set)}
_COMMANDS = {*_GREEK, "varepsilon", "vartheta", "varphi", "varrho", "hbar", "ell"}
_LATEX_ESCAPES = {"\\": r"\textbackslash{}", "^": r"\^{}", "~": r"\~{}", **{c: "\\" + c for c in "#$%&_{} "}}


def literal(name: str) -> str:
    """A Python string with no quote, space or line break inside. So it is also safe in a docstring or a comment."""
    return "'" + re.sub(r"[^\w{}\[\],.+^-]", lambda match: _python_escape(match[0]), name) + "'"


def plain(name: str) -> str:
    """Return a name for formulas in plain text. A user's own symbol t is quoted, to tell it from the time."""
    return name if name.isidentifier() and name != "t" else literal(name)


def latex(name: str) -> str:
    r"""Names such as k1, sigma_x, σ and \omega_{0} are set as mathematics, and all others letter by letter."""
    spelled = _greek_name(name[:1]) + name[1:] if len(name) < 2 or not name[1].isalpha() else name
    found = re.fullmatch(r"(\\?)([A-Za-z][A-Za-z0-9]*)(?:_([A-Za-z0-9]+)|_\{([A-Za-z0-9,]+)\})?", spelled)
    if found and name != "t" and (not found[1] or found[2] in _COMMANDS):
        return sympy.latex(sympy.Symbol("_".join(filter(None, found.groups()[1:]))))
    return r"\text{" + "".join(map(_latex_escape, name)) + "}"


def _python_escape(character: str) -> str:
    code = ord(character)
    return r"\\" if character == "\\" else rf"\x{code:02x}" if code < 256 else rf"\U{code:08x}"


def _latex_escape(character: str) -> str:
    if character in _LATEX_ESCAPES:
        return _LATEX_ESCAPES[character]
    return character if character.isascii() and character.isprintable() else f"(U+{ord(character):04X})"


def _greek_name(character: str) -> str:
    """sigma for σ, and any other character as it is."""
    found = character and re.fullmatch(r"GREEK (SMALL|CAPITAL) LETTER (\w+)", unicodedata.name(character, ""))
    if not found:
        return character
    name = found[2].replace("LAMDA", "LAMBDA")
    return name.lower() if found[1] == "SMALL" else name.title()
