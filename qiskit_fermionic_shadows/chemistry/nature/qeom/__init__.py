"""Excited states from the quantum equation of motion (Ollitrault et al., arXiv:1910.12890)."""
