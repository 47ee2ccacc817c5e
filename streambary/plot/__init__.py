"""Pictures. Figures are built without pyplot, so no backend or global state is touched."""

from typing import Any

from streambary.plot.barycenter import plot_result

__all__ = ["plot_overview", "plot_result"]


def plot_overview(result: Any) -> Any:
    """The same as `result.plot()`."""
    return result.plot()
