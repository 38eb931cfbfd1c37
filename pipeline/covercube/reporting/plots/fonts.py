"""Gives a figure's text the fonts that its characters need."""

from contextlib import suppress
from functools import cache

from matplotlib import font_manager
from matplotlib.figure import Figure
from matplotlib.text import Text

from covercube.errors import notify

# This one has a box for every character.
_PLACEHOLDERS = "Last Resort"


def drawable(text: str) -> str:
    """Replace each character that no installed font has by its code, and tell the user."""
    codes = {ord(one): f"[U+{ord(one):04X}]" for one, family in _fallbacks(text).items() if family is None}
    if codes:
        _tell_once(text)
    return text.translate(codes)


def add_fonts(figure: Figure) -> None:
    """Add fallback fonts to each text of the figure that needs them."""
    for text in figure.findobj(Text):
        if families := list(filter(None, _fallbacks(text.get_text()).values())):
            text.set_fontfamily(list(dict.fromkeys([*text.get_fontfamily(), *families])))


def _fallbacks(text: str) -> dict[str, str | None]:
    """Return, for each character that the usual font lacks, a family that has it or else None."""
    if text.isascii():
        return {}
    usual = _characters(font_manager.findfont(font_manager.FontProperties()))
    return {one: _family_with(one) for one in text if not one.isascii() and ord(one) not in usual}


@cache
def _tell_once(text: str) -> None:
    notify(
        f'No installed font has all the characters of "{text}", so figures show their codes. Install a font that '
        "has them, such as Noto Sans CJK, and draw the figure again."
    )


@cache
def _characters(path: str) -> frozenset[int]:
    """Return the code points that a font file has; none if it cannot be read."""
    with suppress(OSError, RuntimeError):
        return frozenset(font_manager.get_font(path).get_charmap())
    return frozenset()


@cache
def _family_with(character: str) -> str | None:
    for font in _installed():
        if _PLACEHOLDERS not in font.name and ord(character) in _characters(font.fname):
            return font.name
    return None


@cache
def _installed() -> list[font_manager.FontEntry]:
    """Return the installed fonts, with upright sans-serif ones first.

    Matplotlib lists the fonts once and for all, so it misses one that was installed since.
    """
    manager = font_manager.fontManager
    for path in set(font_manager.findSystemFonts()) - {font.fname for font in manager.ttflist}:
        # It cannot read every font, such as one of coloured emoji.
        with suppress(OSError, RuntimeError, NotImplementedError):
            manager.addfont(path)
    return sorted(manager.ttflist, key=lambda font: (font.style != "normal", "Sans" not in font.name, font.name))
