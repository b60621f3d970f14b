"""Circuits with the pulses of a compiled one: with more noise, at other angles, or in other Pauli frames."""
