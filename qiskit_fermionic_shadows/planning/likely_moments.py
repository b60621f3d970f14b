"""What the simulated circuit says of a list of observables, by which the mitigation sizes its calibration.

An energy has a large mean, which faults take away, and little variance. The correlators in a list are the
other way round. A calibration that is sized for an energy would take half of their bill, and add nothing.
"""

from __future__ import annotations

from scipy.sparse import csr_array

from .._base.arrays import Array
from ..circuits.ansatz import Ansatz
from ..data.target import Target
from ..mitigation.compiled_state import LikelyMoments
from ..schemes.auto import AutoScheme
from ..schemes.auto.rotations.ci_state import Action
from ..schemes.auto.rotations.circuit_state import circuit_state
from ..schemes.scheme import Scheme

# The terms times the determinants are kept to this many, which take about a second.
_MOST_ELEMENTS = 2**24


def likely_moments(scheme: Scheme, target: Target, ansatz: Ansatz, values: Array) -> LikelyMoments | None:
    """None unless the target is a list, and its scheme plans from a simulation of the circuit."""
    terms, encoding = target.observables, target.system.encoding
    if not isinstance(scheme, AutoScheme) or target.order or not terms or terms.num_observables < 2:
        return None
    if (state := circuit_state(ansatz, values, encoding)) is None:
        return None
    if len(terms) * len(state.determinants) > _MOST_ELEMENTS:
        return None
    means, variances = Action(terms.products, csr_array(terms.coefficients.T), encoding.num_modes).moments(
        state
    )
    return LikelyMoments(float(abs(means).max()), float(variances.max()))
