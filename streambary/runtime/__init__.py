"""The one loop that every method runs under: graphs, memory, stopping and checkpoints."""
