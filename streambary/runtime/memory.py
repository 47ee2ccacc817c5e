"""An earlier import path, kept for released programs."""

from streambary.engine.memory import Needs, cores, free_memory, memory_cap, resident

__all__ = ["Needs", "cores", "free_memory", "memory_cap", "resident"]
