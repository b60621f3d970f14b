"""Learning a device's Pauli errors from Clifford circuits, whose right outcome is 0…0."""
