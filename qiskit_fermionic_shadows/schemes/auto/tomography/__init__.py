"""Rotated orbitals that give whole RDMs by least squares, fitted to a guess and to what is asked of them."""
