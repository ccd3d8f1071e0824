"""Turns a figure into the contents of its PNG and PDF files, with no work done twice that can be done once."""

import gc
import io
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from fontTools import subset
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties, findfont
from matplotlib.text import Text

DOTS_PER_INCH = 130
# Garbage is collected after so many new objects, which are those of a few figures.
_OBJECTS_A_COLLECTION = 100_000
# Latin and Greek letters, and the marks that the report's own words use.
_COMMON = {*map(chr, [*range(0x20, 0x100), *range(0x391, 0x3CA)]), *"\n−–‖…≤≥≈∞⁻⁰⁴⁵⁶⁷⁸⁹₀₁₂⁽⁾ᵀᵏᵖ′∂√ŷ"}


class Renderer:
    """A PDF embeds the glyphs that it uses, and cutting them out of a large font takes longer than drawing does.

    So the common ones are cut out once, into a small font in `folder`.
    """

    def __init__(self, folder: Path) -> None:
        options = subset.Options(glyph_names=True, legacy_kern=True, notdef_outline=True)
        options.drop_tables += ["GSUB", "GPOS", "GDEF", "MATH", "FFTM"]
        cutter, self._font = subset.Subsetter(options), folder / "common.ttf"
        cutter.populate(text="".join(_COMMON))
        with subset.load_font(str(findfont(FontProperties())), options) as font:
            cutter.subset(font)
            font.save(self._font)

    def files(self, figure: Figure) -> dict[str, bytes]:
        """The contents for each suffix."""
        _settle(figure)
        png, pdf = io.BytesIO(), io.BytesIO()
        figure.savefig(png, format="png", dpi=DOTS_PER_INCH)
        for text in figure.findobj(Text):
            if _COMMON.issuperset(text.get_text()):
                text.get_fontproperties().set_file(self._font)
        figure.savefig(pdf, format="pdf", dpi=DOTS_PER_INCH, metadata={"CreationDate": None})
        return {"png": png.getvalue(), "pdf": pdf.getvalue()}


@contextmanager
def rendering() -> Iterator[Renderer]:
    """Figures consist of so many objects that the search for garbage among them takes a sixth of the time."""
    thresholds = gc.get_threshold()
    gc.set_threshold(thresholds[0] and _OBJECTS_A_COLLECTION)
    try:
        with tempfile.TemporaryDirectory() as folder:
            yield Renderer(Path(folder))
    finally:
        gc.set_threshold(*thresholds)


def _settle(figure: Figure) -> None:
    """Lays it out once for both formats."""
    if engine := figure.get_layout_engine():
        # Images keep their aspect, which one pass does not settle.
        for _ in range(3 if any(axes.images for axes in figure.axes) else 1):
            engine.execute(figure)
    figure.set_layout_engine(None)
