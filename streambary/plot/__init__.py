"""Pictures. Figures are built without pyplot, so no backend or global state is touched."""

from streambary.plot.barycenter import plot_result
from streambary.plot.overview import plot_overview

__all__ = ["plot_overview", "plot_result"]
