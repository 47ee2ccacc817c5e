"""How a pattern is divided: by measures, or into tiles of space. The loop is the same for both."""

from typing import Any

from streambary.methods.mam.geometry import Geometry
from streambary.methods.mam.layouts.base import Layout
from streambary.methods.mam.layouts.by_measures import ByMeasures
from streambary.methods.mam.layouts.by_tiles import ByTiles
from streambary.methods.mam.state import Pattern, TiledState


def layout_of(state: Pattern, geometry: Geometry) -> Layout[Any]:
    return ByTiles(geometry) if isinstance(state, TiledState) else ByMeasures(geometry)
