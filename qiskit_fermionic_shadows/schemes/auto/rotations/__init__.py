"""Measuring in rotated orbitals: the rotations, and the weights of their occupations, of least variance."""
