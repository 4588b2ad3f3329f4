"""Drawing polytopes of one, two and three coordinates."""

from typing import Any

import numpy as np

from optctl._core.arrays import Array
from optctl._core.errors import InputError
from optctl._core.plotting import COLORS, panels_for, plain

from ._frame import Frame
from ._rounding import positive

_TAG = "optctl-polytope"


def draw(
    ax: Any, points: Array, faces: list[Array], label: str | None, color: Any, alpha: float
) -> Any:
    """Fill the hull of the points, and draw the faces as its edges."""
    from matplotlib.colors import to_rgba

    drawn = sum(getattr(artist, "_owner", None) == _TAG for artist in ax.get_children())
    color = COLORS[drawn % len(COLORS)] if color is None else color
    style = {"facecolor": to_rgba(color, alpha), "label": None if label is None else plain(label)}
    shape = {1: _draw_interval, 2: _draw_flat, 3: _draw_solid}[points.shape[1]]
    shape(ax, points, faces, color, style)._owner = _TAG
    ax.autoscale_view()
    if label is not None:
        ax.legend(loc="upper right", fontsize="small")
    return ax


def axes_for(dim: int, ax: Any) -> Any:
    """Return the axes if they suit the dimension, or new ones for None."""
    if dim > 3:
        raise InputError(
            f"a polytope of dimension {dim} cannot be drawn; choose up to 3 coordinates with "
            "project([0, 1]) or slice({2: 0.0})"
        )
    if ax is None:
        if dim == 3:
            import matplotlib.pyplot as plt

            ax = plt.figure(layout="constrained").add_subplot(projection="3d")
            ax.set_box_aspect(None, zoom=0.88)
            for axis in (ax.xaxis, ax.yaxis, ax.zaxis):
                axis.get_major_locator().set_params(nbins=4)
        else:
            ax = panels_for(None)[0]
            ax.figure.set_size_inches(6.0, 4.5 if dim == 2 else 1.8)
        ax.set(**{f"{axis}label": f"x{i + 1}" for i, axis in enumerate("xyz"[:dim])})
    if (ax.name == "3d") != (dim == 3):
        kind = 'made with projection="3d"' if dim == 3 else "that are not 3-D"
        raise InputError(f"a polytope of dimension {dim} needs axes {kind}")
    return ax


def surroundings(points: Array, ax: Any) -> tuple[Array, Array]:
    """Return a box around the corners of an unbounded set, and around what is already drawn."""
    lower, upper = points.min(axis=0), points.max(axis=0)
    margin = np.where(upper > lower, upper - lower, positive(np.abs(upper)))
    lower, upper = lower - margin, upper + margin
    if ax.has_data():
        view = np.array([getattr(ax, f"get_{axis}lim")() for axis in "xyz"[: len(lower)]])
        lower, upper = np.minimum(lower, view.min(axis=1)), np.maximum(upper, view.max(axis=1))
    return lower, upper


def _around(points: Array) -> Array:
    """Return the vertices of a polygon, which may lie in space, in order."""
    if len(points) < 4:
        return points
    offsets = (points - points.mean(axis=0)) / positive(np.ptp(points, axis=0))
    plane = np.linalg.svd(offsets, full_matrices=False)[0]
    return points[np.argsort(np.arctan2(plane[:, 1], plane[:, 0]))]


def facets(A: Array, b: Array, frame: Frame | None, points: Array, own: int) -> list[Array]:
    """Return the ordered vertices of each facet among the first `own` rows.

    The later rows are those of a window, and where that cuts the set off there is no edge.
    """
    if frame is None or len(frame.equalities):
        return [_around(points)] if len(points) else []
    rows = frame.rows[frame.essential]
    rows = rows[rows < own]
    slack = b[rows, None] - A[rows] @ points.T
    near = 10 * frame.tolerance * slack.max(axis=1, initial=0.0)
    return [_around(points[on]) for on in slack <= near[:, None]]


def _draw_interval(ax: Any, points: Array, faces: list[Array], color: Any, style: Any) -> Any:
    ends = points[:, 0]
    for face in faces:
        ax.axvline(face[0, 0], color=color)
    ax.set_yticks([])
    if not len(ends):
        return ax.fill([], [], **style)[0]
    return ax.axvspan(ends[0], ends[-1], linewidth=0, **style)


def _draw_flat(ax: Any, points: Array, faces: list[Array], color: Any, style: Any) -> Any:
    from matplotlib.collections import LineCollection

    points = _around(points)
    if len(points) == 1:
        ax.plot(*points.T, "o", color=color)
    ax.add_collection(LineCollection(faces, colors=color, capstyle="round"))
    return ax.fill(*points.T, linewidth=0, **style)[0]


def _draw_solid(ax: Any, points: Array, faces: list[Array], color: Any, style: Any) -> Any:
    from mpl_toolkits.mplot3d.art3d import Poly3DCollection

    had_data = ax.has_data()
    solid = Poly3DCollection(faces, edgecolor=color, linewidth=0.6, **style)
    ax.add_collection3d(solid, autolim=False)
    if len(points) == 1:
        ax.plot(*points.T, "o", color=color)
    if len(points):
        ax.auto_scale_xyz(*points.T, had_data=had_data)
    return solid
