"""What every picture shares: its colours, its layout and its file."""

import functools
import io
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, TypeAlias

from deepbsde_tf.core.atomic import replacing
from deepbsde_tf.core.backend import lazy
from deepbsde_tf.core.errors import InputError

BLUE, ORANGE, GREY = "#1f6fb2", "#d9730d", "#999999"
_FORMATS = ("png", "svg", "pdf")
_matplotlib_figure = lazy("matplotlib.figure")
Axes: TypeAlias = Any
Figure: TypeAlias = Any
Panel = Callable[[Axes], None]


def figure_of(panels: Sequence[Panel], title: str) -> Figure:
    columns = min(len(panels), 2 if len(panels) == 4 else 3)
    rows = -(-len(panels) // columns)
    figure = _matplotlib_figure.Figure(figsize=(4.8 * columns, 3.7 * rows), layout="constrained")
    for place, draw in enumerate(panels, start=1):
        draw(figure.add_subplot(rows, columns, place))
    figure.suptitle(title)
    # A notebook draws a bare figure only once pyplot has been used, which this package avoids.
    figure._repr_png_ = functools.partial(_png, figure)
    return figure


def _png(figure: Figure) -> bytes:
    stream = io.BytesIO()
    figure.savefig(stream, format="png", dpi=80)
    return stream.getvalue()


def as_label(name: str) -> str:
    """A user's text, which must not be read as mathematics."""
    return name[:30].replace("$", r"\$")


def image_format(path: Path) -> str:
    suffix = path.suffix.lower().lstrip(".")
    if suffix not in _FORMATS:
        raise InputError(f"out: must end in one of {', '.join(_FORMATS)} (got {path.name})")
    return suffix


def save(figure: Figure, path: Path) -> None:
    suffix = image_format(path)
    with replacing(path) as scratch, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")  # a name in an alphabet that the font lacks
        figure.savefig(scratch, format=suffix, dpi=110)
