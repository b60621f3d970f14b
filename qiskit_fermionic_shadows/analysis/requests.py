"""From what users pass to the analysis, to the values that the estimator would work with."""

from __future__ import annotations

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from qiskit import QuantumCircuit
from qiskit.quantum_info import Statevector

from .._base.arrays import Array
from .._base.limits import check_memory, check_modes, checked_count, checked_flag
from ..algebra.libraries import is_foreign, is_on_qubits, read_fermionic, read_qubit_operator
from ..algebra.mappers import check_mapper, encoding_of
from ..algebra.qubit_operators import sparse_observable
from ..algebra.system import System, checked_num_particles
from ..observables import flattened, observable_terms
from ..schemes.scheme import ObservableRequest

#: A reference state: a circuit, or its amplitudes.
State: TypeAlias = QuantumCircuit | Statevector | ArrayLike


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
    return System(encoding, checked_num_particles(num_particles), checked_flag(real_state, "real_state"))


def observable_request(
    observables: Any, mapper: Any, num_particles: Any = None, real_state: bool = False
) -> ObservableRequest:
    """The terms of what ``run()`` takes as observables, on as many modes as the widest of them needs."""
    check_mapper(mapper)
    operators = flattened(observables)
    widths = [sparse_observable(operator).num_qubits for operator in operators if not is_foreign(operator)]
    modes = [
        read_fermionic(operator, None).num_modes
        for operator in operators
        if is_foreign(operator) and not is_on_qubits(operator)
    ]
    if modes and not widths:
        widths = [system_of_modes(max(1, *modes), mapper).encoding.num_qubits]
    widths = widths or [max(1, read_qubit_operator(operator, None).num_qubits) for operator in operators]
    if not widths:
        raise TypeError(f"The observable must be an operator or a list of them, not {observables!r}.")
    encoding = encoding_of(mapper, max(widths))
    system = System(encoding, checked_num_particles(num_particles), checked_flag(real_state, "real_state"))
    return ObservableRequest(system, observable_terms(QuantumCircuit(max(widths)), operators, encoding, 1.0))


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
