"""Minimising an energy on shots: `ShadowVQE`."""
