"""Executors: they submit circuits, read the bits, and state their limits and their cost model."""
