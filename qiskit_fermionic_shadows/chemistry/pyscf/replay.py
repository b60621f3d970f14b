"""The states that answer a solver's calls from inside ``propagate``.

The function's first run gets the states that are known already, and finds the others. Every later run makes
the same calls in the same order, with slightly other integrals, and gets the same states.
"""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np

from .active_space import ActiveHamiltonian
from .ci_shadow import CIShadow, MeasuredState
from .replicate import Replicate

Roots = list[CIShadow | None]

# Integrals count as a state's if they differ from those by less than this part of their size.
_SAME = 1e-7
# Resampled orbitals change the integrals by less than this part, unless two orbitals have changed places.
_NEAR = 0.2


@dataclass(eq=False)
class _Run:
    """One run of a calculation: what it asked for at first, and the states that it ended on."""

    request: Hashable
    start: ActiveHamiltonian
    roots: Roots
    is_known: bool


class Replay:
    """The runs of calculations that one function makes on one solver."""

    def __init__(self) -> None:
        self._runs: list[_Run] = []
        self._replicate: Replicate | None = None
        self._log: object = None
        self._place = -1

    def known_roots(
        self,
        replicate: Replicate,
        request: Hashable,
        hamiltonian: ActiveHamiltonian,
        guesses: Sequence[object],
        last: Roots,
        log: object,
    ) -> Roots | None:
        """The states for a call, or None if they are to be found.

        Args:
            replicate: Stands for the function's present run.
            request: All that decides which states are wanted, but for the integrals.
            hamiltonian: The integrals.
            guesses: PySCF's ``ci0``, which is a flag between the steps of a CASSCF.
            last: The solver's last states.
            log: PySCF's logger, which is a new object in each run of a calculation.
        """
        if replicate is not self._replicate:
            self._replicate, self._place, self._log = replicate, -1, None
        is_flag = all(isinstance(guess, bool | np.bool_) for guess in guesses)
        if self._place < 0 or not (is_flag or (log is self._log and hasattr(log, "info"))):
            self._place, self._log = self._place + 1, log
            if replicate.is_first:
                given = [guess if isinstance(guess, CIShadow) else None for guess in guesses]
                known = next((roots for roots in (given, last) if _fit(roots, request, hamiltonian)), None)
                self._runs.append(_Run(request, hamiltonian, known or [], known is not None))
            elif not self._runs or not _is_near(self._run, request, hamiltonian):
                raise ValueError(
                    "On resampled RDMs, the function of propagate() asks for other states than it did at "
                    "first, or for states in very different orbitals, and resampling takes no new shot. Run "
                    "each calculation first, and let the function use its result."
                )
        return None if replicate.is_first and not self._run.is_known else self._run.roots

    @property
    def states(self) -> list[MeasuredState]:
        """All that it has served."""
        return [root.state for run in self._runs for root in run.roots if root is not None]

    def note(self, roots: Roots) -> None:
        """Keep the states that were found for the last call."""
        self._run.roots = roots

    @property
    def _run(self) -> _Run:
        # A solvent may take one more iteration than it did at first.
        return self._runs[min(self._place, len(self._runs) - 1)]


def _fit(roots: Roots, request: Hashable, hamiltonian: ActiveHamiltonian) -> bool:
    found = list(filter(None, roots))
    return bool(found) and all(
        root.state.request == request and _agree(root.hamiltonian, hamiltonian, _SAME) for root in found
    )


def _is_near(run: _Run, request: Hashable, hamiltonian: ActiveHamiltonian) -> bool:
    # A CASSCF that the first run has finished starts the later ones from its last orbitals.
    known = [run.start, *(root.hamiltonian for root in filter(None, run.roots))]
    return run.request == request and any(_agree(seen, hamiltonian, _NEAR) for seen in known)


def _agree(known: ActiveHamiltonian | None, other: ActiveHamiltonian, tolerance: float) -> bool:
    if known is None or known.two_body.shape != other.two_body.shape:
        return False
    return (known - other).size <= tolerance * known.size
