"""Recomputes figures of Zhao, Rubin and Miyake (arXiv:2010.16094): ``python -m benchmarks.paper``."""

from __future__ import annotations

import numpy as np

from qiskit_fermionic_shadows import CoverScheme, analysis
from qiskit_fermionic_shadows.analysis.requests import observable_request
from qiskit_fermionic_shadows.analysis.states import exact_moments
from qiskit_fermionic_shadows.schemes.baselines.basis_rotation import BasisRotationScheme

from .molecules import PAPER_MOLECULES, molecule
from .tables import heading, row

R, DRAWS = 50, 10
# The paper's K_50 / 50 for the 2-RDM, and its Table I: Pauli shadows, LBCS, basis rotation and FGU.
PAPER_COVERS = {6: 49, 8: 103, 12: 264, 16: 506, 20: 860}
PAPER_VARIANCES = {
    "H2": (51.4, 17.5, 22.6, 69.6),
    "LiH": (266, 14.8, 7.0, 155),
    "BeH2": (1670, 67.6, 68.3, 586),
    "H2O": (2840, 257, 6559, 8440),
    "NH3": (14400, 353, 3288, 5846),
}


def randomized_rotation_variance(name: str) -> float:
    """The paper's figure for basis rotation, where each shot draws a fragment: Σ ⟨O²⟩ / p − ⟨H⟩²."""
    request = observable_request(molecule(name).hamiltonian, None)
    split = BasisRotationScheme().for_observables(request, np.random.default_rng(0)).splitter().split(1.0)
    means, variances = exact_moments(split, molecule(name).state, request.system.encoding)
    odds = np.sqrt(variances) / np.sqrt(variances).sum()
    return float(np.sum((variances + means**2) / odds) - means.sum() ** 2)


def main() -> None:
    heading(
        "Table I, with the paper's in brackets", "Molecule", "Pauli shadows", "LBCS", "Basis rotation", "FGU"
    )
    for name in PAPER_MOLECULES:
        case = molecule(name)
        ours = [
            analysis.variance(case.hamiltonian, case.state, scheme=s) for s in ("pauli-shadow", "lbcs", "fgu")
        ]
        ours.insert(2, randomized_rotation_variance(name))
        pairs = zip(ours, PAPER_VARIANCES[name], strict=True)
        row(name, *(f"{our:.{0 if our >= 100 else 1}f} ({paper})" for our, paper in pairs))

    heading("Settings for the 2-RDM", "Modes", "K_50 / 50", "The paper's", '`"auto"`')
    for n, paper in PAPER_COVERS.items():
        draws = [analysis.num_settings(n, 2, scheme=CoverScheme(r=R), seed=seed) for seed in range(DRAWS)]
        row(n, f"{np.mean(draws) / R:.0f}", paper, analysis.num_settings(n, 2, scheme="auto"))


if __name__ == "__main__":
    main()
