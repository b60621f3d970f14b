"""What makes two calls the same one for a checkpoint. Folders on users' disks depend on every detail here."""

from __future__ import annotations

import hashlib
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._base.arrays import Array
from ..algebra.system import System
from ..algebra.terms import Terms
from ..mitigation.choices import Choice
from ..schemes.scheme import Scheme
from .request import Request

# A script that is started again computes its integrals and angles anew, and their last digits can differ. So
# numbers are compared in steps of this part of a radian, or of an observable's largest coefficient.
_STEP = 2.0**-33
# All steps of an observable together stay below this part of its precision.
_PART_OF_PRECISION = 1e-3


def describe_request(
    requests: Sequence[Request], *, scheme: Scheme, mitigation: Choice, one_round: bool
) -> dict[str, Any]:
    """What a ``run()`` or a ``collect()`` with these options asks for, as JSON."""
    # Options at their defaults are left out, so that a later release can add some.
    chosen = {
        name: value for name, value in vars(scheme).items() if value != getattr(type(scheme), name, None)
    }
    return {
        "scheme": {"name": scheme.name, **chosen},
        "mitigation": mitigation if isinstance(mitigation, str) else list(mitigation),
        "one_round": one_round,
        "states": [_state(request) for request in requests],
    }


def _state(request: Request) -> dict[str, Any]:
    target, given = request.target, request.reference
    return {
        "circuit": request.ansatz.digest,
        "values": _digest(np.round(request.values / _STEP) + 0.0),
        "system": _system(request.declared),
        "observables": None
        if target.observables is None
        else _observables(target.observables, target.precision),
        "order": target.order,
        "precision": target.precision and float(f"{target.precision:.10g}"),
        "shots": target.shots,
        # Their numbers come from measured data, and differ in the last digits from run to run.
        **({} if target.functionals is None else {"functionals": len(target.functionals)}),
        **({"earlier": target.earlier.shots} if target.earlier else {}),
        **({"reference": _digest(np.round(given.values / _STEP) + 0.0)} if given else {}),
    }


def _system(system: System) -> dict[str, Any]:
    encoding = system.encoding
    return {
        "qubits": int(encoding.num_qubits),
        "encoding": _digest(encoding.x, encoding.z, encoding.signs),
        "num_particles": system.num_particles and list(system.num_particles),
        "real_state": system.real_state,
    }


def _observables(terms: Terms, precision: float | None) -> list[str]:
    """A digest of each observable, without its constant, whatever the order of its terms."""
    digests, matrix = [], terms.coefficients
    for start, stop in zip(matrix.indptr[:-1], matrix.indptr[1:], strict=True):
        values, products = matrix.data[start:stop], terms.products[matrix.indices[start:stop]]
        step = _STEP * np.abs(values).max(initial=np.finfo(float).tiny / _STEP)
        if precision is not None:
            count = max(int(np.count_nonzero(abs(values) > step)), 1)
            step = min(step, _PART_OF_PRECISION * precision / count)
        # A power of two, rounded from √3 up, where no round number lies at the edge.
        exponent = np.floor(np.log2(step / np.sqrt(3)))
        steps = np.round(values / 2.0**exponent) + 0.0
        order = np.lexsort(products.T)
        order = order[steps[order] != 0]
        digests.append(_digest(products[order].view(np.uint32), steps[order], np.array([exponent])))
    return digests


def _digest(*arrays: Array) -> str:
    return hashlib.sha256(b"".join(array.astype("<f8").tobytes() for array in arrays)).hexdigest()[:24]
