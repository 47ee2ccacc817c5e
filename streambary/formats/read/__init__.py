"""Users' files to measures, supports, weights and matrices."""
