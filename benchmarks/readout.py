"""The time that the corrected sums of a wide setting take. Its bits are random, so no two shots are equal."""

from __future__ import annotations

from time import process_time

import numpy as np

from qiskit_fermionic_shadows._base.arrays import pack
from qiskit_fermionic_shadows.data.incidence import Incidence
from qiskit_fermionic_shadows.data.plan import Samples
from qiskit_fermionic_shadows.data.settings import Matchings
from qiskit_fermionic_shadows.mitigation.calibration import Calibration, Checks, Measured
from qiskit_fermionic_shadows.mitigation.readout_errors import ReadoutErrors
from qiskit_fermionic_shadows.mitigation.sums import add_up

SHOTS, TERMS = 400_000, 500


def seconds(width: int, *, is_twirled: bool) -> float:
    rng, shots, none = np.random.default_rng(0), np.array([SHOTS]), np.zeros(0, dtype=np.int64)
    bits, masks = rng.integers(2, size=(SHOTS, width), dtype=np.uint8), pack(np.eye(width))
    strings = pack(rng.permuted(np.arange(width) < rng.integers(1, 5, (TERMS, 1)), axis=1))
    calibration = Calibration(
        measured=Measured(shots, pack(bits), np.arange(width)[None]),
        masks=masks[None],
        flips=np.zeros((1, width), dtype=np.uint8),
        gates=np.array([0]),
        checks=Checks(none, none, none, masks[:0], none.astype(np.uint8)),
        qubits=np.arange(width),
        errors=ReadoutErrors(np.tile([[9900, 100], [0, 0] if is_twirled else [200, 9800]], (width, 1, 1))),
    )
    entries = Incidence(np.array([0, TERMS]), np.arange(TERMS), strings, np.ones(TERMS, dtype=np.int64))
    block = Samples(Matchings.diagonal(width), shots, np.packbits(bits, axis=1, bitorder="little"))
    start = process_time()
    add_up([(block, calibration, [entries])], TERMS, is_random=False)
    return process_time() - start


def main() -> None:
    for width in (30, 60, 120):
        twirled, plain = (seconds(width, is_twirled=flag) for flag in (True, False))
        print(f"{width} qubits: {twirled:.2f} s twirled, and {plain:.2f} s untwirled.")


if __name__ == "__main__":
    main()
