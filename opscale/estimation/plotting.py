"""The look that every plot shares. Matplotlib is slow to import, so import this module late."""

from __future__ import annotations

import io
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import cache
from typing import Any

import numpy as np
from matplotlib import font_manager, rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ft2font import FT2Font
from matplotlib.text import Text
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter
from scipy import special

from opscale._typing import Array, PlotAxes
from opscale.errors import DataWarning, InputError, listing, warn
from opscale.estimation.summary import money

# Okabe and Ito's colours, which the colour-blind can tell apart.
BLUE, ORANGE, GREEN, RED, PURPLE, GREY = (
    "#0072B2",
    "#E69F00",
    "#009E73",
    "#D55E00",
    "#CC79A7",
    "#777777",
)
COLOURS = (BLUE, ORANGE, GREEN, RED, PURPLE, GREY)
_given_axes: ContextVar[Sequence[Axes]] = ContextVar("given_axes", default=())


@contextmanager
def _text_settings() -> Iterator[None]:
    """The user's style, but without TeX, which cannot set a label such as "95%" or "A & B"."""
    with rc_context({"text.usetex": False, "text.parse_math": True}), warnings.catch_warnings():
        # Matplotlib warns of each letter at each pass. `_add_fallback_fonts` warns once.
        warnings.filterwarnings("ignore", r"Glyph \d+ .* missing|Matplotlib currently does not")
        yield


@cache
def _font_with(letter: str) -> str | None:
    """The first installed font family that has a letter, preferring a plain sans-serif one."""
    fonts = [f for f in font_manager.fontManager.ttflist if not f.name.startswith("Last Resort")]
    for font in sorted(
        fonts, key=lambda f: (f.name != "DejaVu Sans", "Sans" not in f.name, f.name)
    ):
        with suppress(OSError, RuntimeError):  # a font may have been removed since it was listed
            if FT2Font(font.fname).get_char_index(ord(letter)):
                return font.name
    return None


def _add_fallback_fonts(owners: Iterable[Any]) -> None:
    """Give each label of some figures or axes fonts for its letters that are not Latin."""
    missing = set()
    for text in (text for owner in owners for text in owner.findobj(Text)):
        text.set_usetex(False)
        fonts = {c: _font_with(c) for c in text.get_text() if not c.isascii() and c.isprintable()}
        missing |= {letter for letter, font in fonts.items() if font is None}
        if found := [font for font in fonts.values() if font]:
            text.set_fontfamily(list(dict.fromkeys([*text.get_fontfamily(), *found])))
    if missing:
        warn(
            DataWarning(
                f"No font that Matplotlib knows has {listing(sorted(missing), 4)}, so plots show "
                "boxes for those letters. Install one, such as Noto Sans, and delete the font "
                "list in matplotlib.get_cachedir()."
            )
        )


class Plot(Figure):
    """A figure that shows itself in a notebook and needs no display or global state."""

    def draw(self, renderer: Any) -> None:
        """Render the figure. Tick labels are made only now, so the text settings apply again."""
        with _text_settings():
            for text in self.findobj(Text):
                text.set_usetex(False)
            super().draw(renderer)

    def savefig(self, *args: Any, **kwargs: Any) -> None:
        """Save the figure, as Matplotlib does."""
        with _text_settings():
            super().savefig(*args, **kwargs)

    def _repr_png_(self) -> bytes:
        buffer = io.BytesIO()
        self.savefig(buffer, format="png", dpi=110)
        return buffer.getvalue()


def draw(plot: Callable[..., Figure], *args: Any, ax: PlotAxes = None) -> Figure:
    """Call a function that plots on `panels`, which are the user's own axes where any are given."""
    given = [] if ax is None else list(np.ravel(np.array(ax, dtype=object)))
    if ax is not None and not (given and all(isinstance(one, Axes) for one in given)):
        raise InputError(f"ax must be a Matplotlib Axes or a sequence of them, not {ax!r}.")
    token = _given_axes.set(given)
    try:
        with _text_settings():
            figure = plot(*args)
            _add_fallback_fonts(given or [figure])
    finally:
        _given_axes.reset(token)
    # A subfigure's own figure is the whole one.
    return given[0].figure.figure if given else figure


def panels(count: int = 1, *, height: float = 3.8, columns: int = 3) -> tuple[Figure, list[Any]]:
    """A figure with panels side by side. Inside `draw`, the user's axes replace the first ones."""
    given = _given_axes.get()
    if 1 < len(given) < count:
        raise InputError(
            f"This plot has {count} panels, and ax= has {len(given)} Axes. Give one for each "
            "panel, or a single one for the first panel."
        )
    columns = min(count, columns)
    rows = -(-count // columns)
    figure = Plot(figsize=(max(7.0, 4.6 * columns), height * rows), layout="constrained")
    axes = [figure.add_subplot(rows, columns, i + 1) for i in range(count)]
    for ax in axes:
        ax.spines[["top", "right"]].set_visible(False)
        ax.grid(alpha=0.25, linewidth=0.6)
        ax.set_axisbelow(True)
    return figure, [*given[:count], *axes[len(given) :]]


def literal(text: object) -> str:
    """A user's text, kept from being read as mathematics."""
    return str(text).replace("$", r"\$")


def money_axis(ax: Any, which: str = "x") -> None:
    """Put amounts on a log axis with readable labels. Call it after plotting."""
    getattr(ax, f"set_{which}scale")("log")
    axis = getattr(ax, f"{which}axis")
    low, high = axis.get_view_interval()
    axis.set_major_locator(LogLocator(subs=(1, 2, 5) if high < 60 * low else (1,), numticks=7))
    axis.set_major_formatter(FuncFormatter(lambda value, _: money(value).replace(",000", "k")))
    axis.set_minor_formatter(NullFormatter())


def thinned(n: int, most: int = 2000) -> Array:
    """Positions in a sorted sample that keep both tails whole and thin the middle."""
    if n <= most:
        return np.arange(n)
    ends = np.arange(most // 8)
    return np.unique(np.r_[ends, np.linspace(0, n - 1, most).astype(int), n - 1 - ends])


def positions(values: Array, weights: Array) -> tuple[Array, Array]:
    """Sorted values and their weighted plotting positions, thinned for drawing."""
    order = np.argsort(values)
    shares = (np.cumsum(weights[order]) - weights[order] / 2) / weights.sum()
    keep = thinned(len(values))
    return values[order][keep], shares[keep]


def diagonal(ax: Any, *samples: Array) -> None:
    """The line on which a QQ plot's points should lie."""
    ends = [min(s.min() for s in samples), max(s.max() for s in samples)]
    ax.plot(ends, ends, color=GREY, linewidth=1, zorder=1)


def normal_qq(ax: Any, residuals: Array, weights: Array) -> None:
    """Residuals against the standard normal quantiles that they should match."""
    ordered, shares = positions(residuals, weights)
    expected = special.ndtri(shares)
    diagonal(ax, expected)
    ax.plot(expected, ordered, ".", color=BLUE, markersize=4)
    ax.set(xlabel="Standard normal quantile", ylabel="Residual", title="Normal QQ plot")


def residual_plot(
    residuals: Array, weights: Array, against: Array, label: str, log: bool
) -> Figure:
    """Residuals against a covariate, with binned means, beside their QQ plot."""
    figure, (left, right) = panels(2)
    order = np.argsort(against)
    shown = order[thinned(len(order), 4000)]
    left.plot(against[shown], residuals[shown], ".", color=BLUE, alpha=0.25, markersize=3)
    bins = np.array_split(order, max(1, min(10, len(order) // 20)))
    means = [np.average(residuals[rows], weights=weights[rows]) for rows in bins]
    centres = [np.median(against[rows]) for rows in bins]
    left.plot(
        centres,
        means,
        "o-",
        color=RED,
        markersize=4,
        label="Mean by tenth" if len(bins) == 10 else "Binned mean",
    )
    left.axhline(0, color=GREY, linewidth=1)
    left.set(xlabel=literal(label), ylabel="Residual", title="Residuals")
    left.legend(frameon=False)
    if log:
        money_axis(left)
    normal_qq(right, residuals, weights)
    return figure
