"""Find installed fonts for the characters that Matplotlib's own lacks, such as Chinese or Japanese ones."""

from matplotlib import font_manager
from matplotlib.ft2font import FT2Font

_DEFAULT = "DejaVu Sans"


def fonts_for(text: str) -> tuple[list[str], set[str]]:
    """Return the font families that together draw most of the text, and the characters that none can."""
    families = [_DEFAULT]
    missing = _lacking(FT2Font(font_manager.findfont(_DEFAULT)), set(text))
    # Matplotlib's cached list may be older than a font, so the system is asked.
    for path in sorted(font_manager.findSystemFonts(), key=_plainest_first) if missing else ():
        try:
            font = FT2Font(path)
            if (left := _lacking(font, missing)) == missing:
                continue
            font_manager.fontManager.addfont(path)
        except (OSError, RuntimeError):  # A damaged file, or a font of bitmaps.
            continue
        families.append(font.family_name)
        if not (missing := left):
            break
    return families, missing


def _lacking(font: FT2Font, characters: set[str]) -> set[str]:
    return {character for character in characters if not font.get_char_index(ord(character))}


def _plainest_first(path: str) -> tuple[bool, bool, str]:
    return "sans" not in path.lower(), "regular" not in path.lower(), path
