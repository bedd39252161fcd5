import io

import matplotlib
import pytest
from matplotlib.figure import Figure

import opscale as ops
from opscale.errors import DataWarning
from opscale.estimation.plotting import draw, literal, panels


def labelled(text, count=1):
    figure, axes = panels(count, height=1.5)
    axes[0].set_yticks([0], [literal(text)])
    return figure


def test_a_setting_for_tex_is_not_used():
    with matplotlib.rc_context({"text.usetex": True}):
        for figure in (draw(labelled, "95% & more"), labelled("95% & more")):
            figure.savefig(io.BytesIO(), bbox_inches="tight")
            assert not figure.axes[0].get_yticklabels()[0].get_usetex()


def test_a_letter_that_the_font_lacks_comes_from_another():
    # The STIX fonts, which come with Matplotlib, have this hiragana. DejaVu Sans does not.
    ax = Figure().add_subplot()
    figure = draw(labelled, "の", ax=ax)
    assert len(ax.get_yticklabels()[0].get_fontfamily()) == 2
    figure.savefig(io.BytesIO())  # a missing glyph would be a warning, which fails a test


def test_letters_that_no_font_has_bring_one_warning(monkeypatch):
    monkeypatch.setattr("opscale.estimation.plotting._font_with", lambda letter: None)
    with pytest.warns(DataWarning, match="No font") as caught:
        draw(labelled, "三菱銀行").savefig(io.BytesIO())
    assert len(caught) == 1


@pytest.mark.parametrize("ax", ["left", [], Figure().subplots(2)], ids=["text", "none", "too few"])
def test_unusable_axes_are_refused(ax):
    with pytest.raises(ops.InputError, match="Axes"):
        draw(labelled, "a", 3, ax=ax)
