"""Where the exact methods start: a rough barycenter, and the choice of ρ."""
