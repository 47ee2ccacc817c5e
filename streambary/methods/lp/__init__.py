"""The barycenter problem as an LP for the simplex method: on a pattern of arcs, or over tuples."""
