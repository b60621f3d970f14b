"""From what users pass to the analysis, to the values that the estimator would work with."""

from __future__ import annotations

from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.primitives import EstimatorPub
from qiskit.quantum_info import Statevector

from .._base.arrays import Array
from .._base.limits import check_memory, check_modes, checked_count
from ..algebra.mappers import check_mapper, encoding_of
from ..algebra.system import System, checked_num_particles
from ..algebra.terms import qubit_terms
from ..pubs import coerce_pubs
from ..schemes.scheme import ObservableRequest


def system_of_modes(
    num_modes: int, mapper: Any, num_particles: Any = None, real_state: bool = False
) -> System:
    """The system of this many modes under a mapper."""
    num_qubits = num_modes = checked_count(num_modes, "num_modes")
    check_modes(num_modes)
    check_mapper(mapper)
    if mapper is not None:
        from qiskit_nature.second_q.operators import FermionicOp

        num_qubits = mapper.map(FermionicOp({"+_0 -_0": 1}, num_spin_orbitals=num_modes)).num_qubits
    encoding = encoding_of(mapper, num_qubits, num_modes)
    return System(encoding, checked_num_particles(num_particles), bool(real_state))


def observable_request(
    observables: Any, mapper: Any, num_particles: Any = None, real_state: bool = False
) -> ObservableRequest:
    """The terms of what ``run()`` takes as observables, or of a Hermitian ``FermionicOp``."""
    check_mapper(mapper)
    first = observables
    while isinstance(first, list | tuple | np.ndarray) and len(first):
        first = first[0]
    if type(first).__name__ == "FermionicOp":
        from qiskit_nature.second_q.mappers import JordanWignerMapper

        return observable_request(
            (mapper or JordanWignerMapper()).map(observables), mapper, num_particles, real_state
        )
    label = next(iter(first), None) if isinstance(first, dict) else first
    width = len(label) if isinstance(label, str) else getattr(label, "num_qubits", None)
    if width is None or isinstance(label, QuantumCircuit):
        raise TypeError(
            f"The observable must be a qubit operator, a FermionicOp or a list of them, not {first!r}."
        )
    pub: EstimatorPub = coerce_pubs([(QuantumCircuit(width), observables)], 1.0)[0]
    system = System(encoding_of(mapper, width), checked_num_particles(num_particles), bool(real_state))
    sparse = list(pub.observables.sparse_observables_array().ravel())
    return ObservableRequest(system, qubit_terms(sparse, range(width), system.encoding))


def state_vector(state: Any, system: System) -> Array | None:
    """The amplitudes of a circuit, a ``Statevector`` or an array, on the mapper's qubits."""
    if state is None:
        return None
    width = system.encoding.num_qubits
    check_memory(64 * 2.0**width, f"A reference state of {width} qubits", "Leave the state out.")
    if isinstance(state, QuantumCircuit):
        if state.num_parameters:
            raise ValueError(
                "The reference circuit has unbound parameters. Bind them with assign_parameters()."
            )
        if state.num_qubits != width:
            raise ValueError(
                f"The reference circuit has {state.num_qubits} qubits, but the request has {width}. Pass the "
                "circuit and the observable as they are before transpiling, and the mapper that built them."
            )
        state = Statevector(state.remove_final_measurements(inplace=False))
    vector = np.array(state, dtype=complex)
    if vector.shape != (2**width,):
        raise ValueError(
            f"The reference state has shape {vector.shape}, but {width} qubits take {2**width} amplitudes. "
            "Pass a state vector or a circuit, under the same mapper as the request."
        )
    if not abs((norm := np.linalg.norm(vector)) - 1) < 1e-6:
        raise ValueError(f"The reference state has the norm {norm:.6g}. Normalise it.")
    # Dropping rounding errors keeps a state of fixed particle number sparse.
    vector[np.abs(vector) < 1e-14] = 0
    return np.asarray(vector / norm)
