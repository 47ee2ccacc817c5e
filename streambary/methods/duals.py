"""An earlier import path, kept for released programs."""

from streambary.methods.certify.duals import proven, row_potentials, total_price

__all__ = ["proven", "row_potentials", "total_price"]
