"""An earlier import path, kept for released programs."""

from streambary.methods.start.rough import Rough, rough_barycenter, rough_bytes, rough_size
from streambary.methods.transport.exact import exact_plan

__all__ = ["Rough", "exact_plan", "rough_barycenter", "rough_bytes", "rough_size"]
