"""Turns a Matplotlib figure into a picture for a page."""

import io

from matplotlib.figure import Figure


def png(figure: Figure) -> bytes:
    """Render a figure as PNG."""
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png")
    return buffer.getvalue()
