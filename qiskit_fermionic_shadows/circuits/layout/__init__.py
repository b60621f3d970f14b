"""Choosing the qubits of a device on which an ansatz runs."""
