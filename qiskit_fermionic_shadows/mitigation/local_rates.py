"""The damping that a device's reported errors predict for each observable. It steers only the plan."""

from __future__ import annotations

from collections import Counter

import numpy as np
from scipy.sparse import csr_array

from .._base.arrays import Array
from ..algebra import majorana
from ..circuits.variants.steps import is_pulse, steps_of
from .compiled_state import CompiledState

# A term's rate for each two-qubit gate on its qubits, in units of the reported error. It is 1.5 from that
# gate and the one-qubit gates beside it, and whole layers err about 1.5 times as much as single gates.
_RATE_PER_ERROR = 2.2
# No qubit is expected to be misread more often than this, which keeps its rate finite.
_MOST_MISREAD = 0.4


def gate_rate(state: CompiledState) -> float:
    """What an average two-qubit gate on a term's qubits adds to its rate, with the waits around it."""
    program = state.program
    return _RATE_PER_ERROR * (state.gate_error + program.wait_error / max(program.cost, len(program.qubits)))


def expected_rates(state: CompiledState) -> tuple[Array, Array]:
    """For each observable, and each element of an RDM: the rates at which gates and readout damp it."""
    target, system, width = state.target, state.target.system, len(state.program.qubits)
    touched, of_pairs = _pairs(state)
    misread = [min(state.compiler.device.misread([q]), _MOST_MISREAD) for q in state.program.qubits]
    of_qubits, found = -np.log1p(-2 * np.array(misread)), [np.zeros((0, 2))]

    def rates(products: Array) -> Array:
        x, z, _ = system.encoding.to_paulis(products)
        held = csr_array((x | z)[:, :width], dtype=np.float32)
        return np.column_stack([(np.asarray(held @ touched) > 0) @ of_pairs, held @ of_qubits])

    if (terms := target.observables) and (terms := terms.select(~system.vanishes(terms.products))):
        squares = abs(terms.coefficients).power(2)
        norms = squares.sum(axis=1)
        found.append(np.sqrt((squares @ rates(terms.products) ** 2)[norms > 0] / norms[norms > 0, None]))
    if target.order == 1 and system.cones_meet is not None:
        pairs = majorana.all_products(system.num_modes, 1)[1:]
        found.append(rates(pairs[~system.vanishes(pairs)]))
    elif target.order or not terms:
        # Elements of near modes are those that have a signal. A setting adds a gate for each mode.
        each = 2 * np.mean(touched @ of_pairs) + width * gate_rate(state), 2 * of_qubits.mean()
        found.append((target.order or 1) * np.array([each]))
    of_gates, of_readout = np.concatenate(found).T
    return of_gates, of_readout


def _pairs(state: CompiledState) -> tuple[Array, Array]:
    """Which of the measured qubits each coupled pair has, and the rate of all its gates."""
    errors = state.compiler.device.couplings or {}
    counts = Counter(
        (min(qubits), max(qubits))
        for gate, qubits in steps_of(state.program.circuit)
        if len(qubits) > 1 and is_pulse(gate)
    )
    touched = (np.array(state.program.qubits)[:, None, None] == np.reshape([*counts], (-1, 2))).any(axis=2)
    excess = np.array([(errors.get(pair) or state.gate_error) - state.gate_error for pair in counts])
    return touched.astype(np.float32), np.array([*counts.values()]) * (
        gate_rate(state) + _RATE_PER_ERROR * excess
    )
