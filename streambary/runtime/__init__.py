"""Earlier import paths of `streambary.engine`, kept for released programs."""
