"""Shadows without noise, to hold what is derived from them against PySCF to many digits."""

import numpy as np
from qiskit.quantum_info import PauliList, Statevector

from qiskit_fermionic_shadows.algebra import majorana
from qiskit_fermionic_shadows.algebra.encoding import Encoding
from qiskit_fermionic_shadows.chemistry.measurement import PreparedState
from qiskit_fermionic_shadows.chemistry.pyscf.rdm_estimate import RdmEstimate


def exact_means(state, order):
    """The means of the Majorana products by rank, in a state vector under Jordan-Wigner."""
    state = Statevector(state)
    x, z, signs = Encoding.jordan_wigner(state.num_qubits).to_paulis(
        majorana.all_products(state.num_qubits, order)
    )
    return signs * np.array([state.expectation_value(own).real for own in PauliList.from_symplectic(z, x)])


def give_exact_means(monkeypatch):
    """The solver measures as it always does, and then reads the means from the state vector."""
    known = {}

    def noting(collect):
        def noted(self, *arguments, **options):
            shadow = collect(self, *arguments, **options)
            known.update(dict.fromkeys(shadow._record.origins, self.circuit))
            return shadow

        return noted

    def means(self, *_):
        if "exact" not in vars(self):
            vars(self)["exact"] = exact_means(known[next(iter(self.cover._record.origins))], self.order)
        return self.exact

    for name in ("collect", "collect_functionals"):
        monkeypatch.setattr(PreparedState, name, noting(getattr(PreparedState, name)))
    monkeypatch.setattr(RdmEstimate, "means_from", means)
