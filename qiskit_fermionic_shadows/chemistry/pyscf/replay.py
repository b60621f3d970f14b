"""The states that answer a solver's calls from inside ``propagate``.

The function's first run gets the states that are known already, and finds the others. Every later run makes
the same calls in the same order, with slightly other integrals, and gets the same states.
"""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np

from .active_space import ActiveHamiltonian
from .ci_shadow import CIShadow
from .rdm_estimate import Resample

Roots = list[CIShadow | None]

# Integrals count as a state's own if they differ from those by less than this part of their size.
_SAME = 1e-7
# Resampled orbitals change the integrals by less than this part, unless two orbitals have changed places.
_NEAR = 0.2


@dataclass(eq=False)
class _Run:
    """One run of a calculation: what it asked for at first, and the states that it ended on."""

    question: Hashable
    start: ActiveHamiltonian
    roots: Roots
    is_known: bool


class Replay:
    """The runs of calculations that one function makes on one solver."""

    def __init__(self) -> None:
        self._runs: list[_Run] = []
        self._resample: Resample | None = None
        self._log: object = None
        self._place = -1

    def answer(
        self,
        resample: Resample,
        question: Hashable,
        hamiltonian: ActiveHamiltonian,
        guesses: Sequence[object],
        last: Roots,
        log: object,
    ) -> Roots | None:
        """The states for a call, or None if they are to be found.

        Args:
            resample: Stands for the function's present run.
            question: All that decides which states are wanted, but for the integrals.
            hamiltonian: The integrals.
            guesses: PySCF's ``ci0``, which is a flag between the steps of a CASSCF.
            last: The solver's last states.
            log: PySCF's logger, which is a new object in each run of a calculation.
        """
        if resample is not self._resample:
            self._resample, self._place, self._log = resample, -1, None
        is_flag = all(isinstance(own, bool | np.bool_) for own in guesses)
        if self._place < 0 or not (is_flag or (log is self._log and hasattr(log, "info"))):
            self._place, self._log = self._place + 1, log
            if resample.is_first:
                given = [own if isinstance(own, CIShadow) else None for own in guesses]
                known = next((own for own in (given, last) if _answer_it(own, question, hamiltonian)), None)
                self._runs.append(_Run(question, hamiltonian, known or [], known is not None))
            elif not self._runs or not _is_near(self._run, question, hamiltonian):
                raise ValueError(
                    "On resampled RDMs, the function of propagate() asks for other states than it did at "
                    "first, or for states in very different orbitals, and resampling takes no new shot. Run "
                    "each calculation first, and let the function use its result."
                )
        return None if resample.is_first and not self._run.is_known else self._run.roots

    def note(self, roots: Roots) -> None:
        """Keep the states that were found for the last call."""
        self._run.roots = roots

    @property
    def _run(self) -> _Run:
        # A solvent may take one more iteration than it did at first.
        return self._runs[min(self._place, len(self._runs) - 1)]


def _answer_it(roots: Roots, question: Hashable, hamiltonian: ActiveHamiltonian) -> bool:
    found = list(filter(None, roots))
    return bool(found) and all(
        own.state.question == question and _agree(own.hamiltonian, hamiltonian, _SAME) for own in found
    )


def _is_near(run: _Run, question: Hashable, hamiltonian: ActiveHamiltonian) -> bool:
    # A CASSCF that the first run has finished starts the later ones from its last orbitals.
    known = [run.start, *(own.hamiltonian for own in filter(None, run.roots))]
    return run.question == question and any(_agree(own, hamiltonian, _NEAR) for own in known)


def _agree(own: ActiveHamiltonian | None, other: ActiveHamiltonian, tolerance: float) -> bool:
    if own is None or own.two_body.shape != other.two_body.shape:
        return False
    return (own - other).size <= tolerance * own.size
