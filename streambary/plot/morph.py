"""The pictures of a morph, all in one view and on one scale."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from PIL import Image

from streambary.plot.view import Page, View
from streambary.problem.axes import spread
from streambary.problem.density import Frame, are_dense
from streambary.problem.measure import Grid, Measure
from streambary.problem.support import common_grid

# Shades follow this power of the mass, so that a spread-out measure still shows beside a peaked one.
SHADING = 0.6


def _values(frame: Measure, grid: Grid | None, dense: bool) -> np.ndarray:
    if grid is None:
        return frame.masses
    patches = frame.patches if dense and isinstance(frame, Frame) else None
    return patches(grid) if patches else spread(grid, frame.points, frame.masses)


def draw_frames(frames: Sequence[Measure]) -> Iterator[Image.Image]:
    """Frames between images or histograms are shared among the cells of their grid, like their ends."""
    grid = common_grid([frames[0], *(frame for frame in frames if frame.grid), frames[-1]])
    view = View([frames[0], frames[-1]], grid, [(frame.points, frame.masses) for frame in frames])
    cells = grid if view.dimension <= 2 else None
    dense = cells and are_dense([frames[0], frames[-1]])
    shown = [_values(frame, cells, bool(dense)).astype(np.float32) for frame in frames]
    top = max(float(values.max()) for values in shown)
    figure = Page(figsize=(6, 3.6) if view.dimension == 1 else (5, 5), dpi=100, layout="constrained")
    canvas, axes = FigureCanvasAgg(figure), view.add_axes(figure)
    for frame, values in zip(frames, shown, strict=True):
        if cells:
            view.cells(axes, cells, values, top=top, power=SHADING)
        else:
            view.dots(axes, frame.points, frame.masses, size=0.6, top=top)
        view.frame(axes)
        canvas.draw()
        figure.set_layout_engine("none")  # The first frame's layout holds for all.
        yield Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")
        for drawn in (*axes.images, *axes.collections, *axes.patches):
            drawn.remove()
