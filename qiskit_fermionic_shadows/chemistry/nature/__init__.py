"""The solvers for qiskit-nature."""
