"""Packed bits, compiled kernels, limits and optional imports. Nothing here knows of fermions."""
