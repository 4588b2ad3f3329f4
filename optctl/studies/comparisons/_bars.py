"""Bar charts that set controllers side by side."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

from optctl.studies import shown

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def draw_bars(panel: Axes, values: Mapping[str, float], label: str) -> None:
    """Draw a bar for each name, from the top down, on a logarithmic scale."""
    bars = panel.barh(list(values), list(values.values()), log=True)
    panel.bar_label(bars, [shown(value, 3) for value in values.values()], padding=2, size="small")
    panel.set(xlabel=label, xlim=(min(values.values()) / 3, max(values.values()) * 4))
    panel.tick_params(which="minor", labelbottom=False)
    panel.grid(False, axis="y")
    panel.invert_yaxis()
