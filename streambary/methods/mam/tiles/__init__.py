"""Large measures, divided by space: a tile has the rows in a box, and the columns that send most there."""
