"""Holding a noise model against the user's own circuit, among the very shots that it is to correct.

Repeated pulses miss what happens only in a whole circuit, such as crosstalk, and they ran earlier. So each
round also runs *Clifford echoes*: the circuit's pulses at near Clifford angles, and then their inverse.
The model foretells every parity of their outcomes. Two factors are fitted to those, one for the unseen faults
and one for the seen ones, and what the scaled model still gets wrong gauges the systematic error.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import combinations

import numpy as np

from ..._base.arrays import Array, parities
from ...circuits.circuit_sets import Executed
from ...circuits.variants.folding import echoed
from ...circuits.variants.pulses import NAMES, FaultRates, as_table, flipped_bits, steps_of_table
from ...circuits.variants.steps import Step
from .fit import Observation, fitted, table_of, with_twirl_noise

# An echo is repeated until it has about this many faults. With more, few parities would be left to read.
_FAULTS_OF_ECHO = 0.7
# But it has no more steps than this, beyond those of one repeat.
_MOST_STEPS = 2500
# This many parities are fitted, which are all that 8 qubits have.
_MOST_PARITIES = 255


def clifford_echo(steps: Sequence[Step], faults: float, rng: np.random.Generator) -> Array:
    """The Clifford table of one echo of a circuit that has these faults in a shot."""
    table = as_table(echoed(steps_of_table(as_table(steps, rng)), NAMES), rng)
    repeats = min(_FAULTS_OF_ECHO / max(2 * faults, 1e-9), _MOST_STEPS / max(len(table), 1))
    return np.tile(table, (max(int(repeats), 1), 1))


@dataclass(frozen=True)
class Scale:
    """How many times a model's faults the echoes had.

    Attributes:
        unseen: The factor on the faults that keep the checked parity.
        seen: That on the faults that flip it.
        unseen_std: The standard error of the first.
        seen_std: That of the second.
        misfit: The scaled model's error on a typical parity, beyond noise, over the faults' whole effect.
    """

    unseen: float
    seen: float
    unseen_std: float
    seen_std: float
    misfit: float

    @classmethod
    @lru_cache(maxsize=1)
    def of(cls, echoes: tuple[Executed, ...], rates: FaultRates, checked: int) -> Scale:
        """From echoes that read the same qubits. ``checked`` has the bits of the parity.

        Each plan of a round asks for it, so the last result is kept.
        """
        width = echoes[0].qubits.shape[1]
        singles = 1 << np.arange(width)
        # The readout may flip any bit, or two neighbouring ones.
        flips, masks = np.concatenate([singles, 3 * singles[:-1]]), _masks(width, checked)
        observations = with_twirl_noise(
            [_observation(ran, rates, checked, flips, masks) for ran in echoes if len(ran.bits)]
        )
        # Where the echoes say nothing of one factor, it is taken to be like the other.
        prior = 1e-6 * np.eye(2 + len(flips))
        prior[:2, :2] += [[1, -1], [-1, 1]]
        fit = fitted(observations, prior)
        excess = noise = effect = 0.0
        for each in observations:
            misfit, covariance = each.misfit(fit.parameters)
            weights = 1 / np.diag(covariance)
            excess, noise = (
                excess + weights @ misfit**2 - len(misfit),
                noise + 2 * weights @ covariance**2 @ weights,
            )
            effect += weights @ (each.slopes[:, :2] @ fit.parameters[:2]) ** 2
        misfit = np.sqrt(max(excess - np.sqrt(noise), 0) / max(effect, 1))
        factors, stds = fit.parameters.tolist(), np.sqrt(fit.variances[:2]).tolist()
        return cls(factors[0], factors[1], stds[0], stds[1], float(misfit))


def _masks(width: int, checked: int) -> Array:
    """The parities of single bits and of neighbours, the checked one, and a fixed sample of the others."""
    if 2**width - 1 <= _MOST_PARITIES:
        return np.arange(1, 2**width)
    local = [1 << j for j in range(width)] + [
        1 << i | 1 << j for i, j in combinations(range(width), 2) if j - i < 3
    ]
    others = np.random.default_rng(width).integers(1, 2**width, _MOST_PARITIES).tolist()
    return np.array(list(dict.fromkeys([checked or 1, *local, *others]))[:_MOST_PARITIES])


def _observation(ran: Executed, rates: FaultRates, checked: int, flips: Array, masks: Array) -> Observation:
    table = table_of(ran)
    patterns, loads = (
        flipped_bits(table, ran.qubits[0].tolist())[1].ravel(),
        rates.of_steps(steps_of_table(table))[1],
    )
    is_seen = parities(patterns[:, None], np.array([[checked]]))[:, 0]
    faults = (
        np.concatenate([patterns, flips]),
        np.concatenate([is_seen, 2 + np.arange(len(flips))]),
        np.concatenate([loads.ravel(), np.ones(len(flips))]),
    )
    return Observation.of(ran, masks, faults, 2 + len(flips))
