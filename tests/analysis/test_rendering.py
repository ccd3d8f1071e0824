"""The files of a figure."""

import gc

import matplotlib.style
from matplotlib.figure import Figure

from parvarpro.analysis.report.drawing import STYLE
from parvarpro.analysis.report.rendering import rendering


def test_rare_letters_keep_their_glyphs_and_nothing_is_left_behind(recwarn):
    before = gc.get_threshold()
    with matplotlib.style.context(["default", STYLE]), rendering() as renderer:
        figure = Figure(layout="constrained")
        figure.subplots().set(title="Жук", xlabel="‖λ‖ 10⁻³")
        files = renderer.files(figure)
    assert files["png"].startswith(b"\x89PNG") and b"/CIDFontType2" in files["pdf"]
    assert not [each for each in recwarn if "Glyph" in str(each.message)] and gc.get_threshold() == before
