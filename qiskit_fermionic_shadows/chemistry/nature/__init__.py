"""The ground-state solver for qiskit-nature."""
