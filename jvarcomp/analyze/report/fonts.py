"""Fonts for labels in scripts that matplotlib's own font lacks."""

import warnings
from typing import Any

from jvarcomp.analyze.reading.errors import listing


def cover(figure: Any) -> None:
    """Give each text of a figure the installed fonts that it needs, and warn if there are none."""
    from matplotlib import font_manager
    from matplotlib.text import Text

    def lacking(letters: set[str], path: str) -> set[str]:
        try:
            font = font_manager.get_font(path)
        except (OSError, RuntimeError):  # A font may be deleted, or be only bitmaps.
            return letters
        return {x for x in letters if not font.get_char_index(ord(x))}

    texts = [text for text in figure.findobj(Text) if not text.get_text().isascii()]
    absent = {x for text in texts for x in text.get_text() if x.isalnum()}
    families: list[str] = []
    for family in font_manager.FontProperties().get_family():
        absent = lacking(
            absent, font_manager.findfont(font_manager.FontProperties(family=[family]))
        )
    for font in sorted(font_manager.fontManager.ttflist, key=lambda x: x.name):
        # Last Resort has every character, as a box.
        usable = absent and not font.name.replace(" ", "").lstrip(".").startswith("LastResort")
        if usable and (left := lacking(absent, font.fname)) != absent:
            absent, families = left, [*families, font.name]
    for text in texts:
        text.set_fontfamily([*text.get_fontfamily(), *families])
    if absent:
        warnings.warn(
            f"No installed font has {listing(sorted(absent), 5)}, so the plot shows boxes for "
            "them. Install a font for this script, such as Noto Sans CJK, and delete "
            "matplotlib's cached list of fonts.",
            stacklevel=4,
        )
