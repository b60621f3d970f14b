"""A sampler's fixed seed, which would give every job the same random numbers and make the error bars lie."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from numbers import Integral
from typing import Any

import numpy as np
from qiskit.primitives import StatevectorSampler
from qiskit_aer.primitives import SamplerV2 as AerSampler


class SeedHandle:
    """Where a sampler keeps its seed. ``value`` is the one that it came with, or None."""

    def __init__(self, sampler: Any):
        self.value: int | None = None
        self._put: Callable[[Any], None] | None = None
        # With an integer, this one starts again for every circuit.
        self._needs_generator = isinstance(sampler, StatevectorSampler)
        options = getattr(sampler, "options", None)
        run_options = getattr(options, "run_options", None)
        holder: Any = getattr(options, "simulator", options)
        if isinstance(seed := getattr(sampler, "seed", None), Integral):
            # Qiskit's and Aer's samplers show their seed, but have no public way to set it.
            if isinstance(sampler, StatevectorSampler | AerSampler):
                self._put = partial(setattr, sampler, "_seed")
        elif isinstance(run_options, dict) and isinstance(
            seed := run_options.get("seed_simulator"), Integral
        ):
            self._put = partial(run_options.__setitem__, "seed_simulator")
        elif hasattr(holder, "seed_simulator"):
            seed, self._put = holder.seed_simulator, partial(setattr, holder, "seed_simulator")
        if isinstance(seed, Integral):
            self.value = int(seed)

    @property
    def can_change(self) -> bool:
        return self._put is not None

    @contextmanager
    def replaced(self, rng: np.random.Generator) -> Iterator[None]:
        """Give the sampler a fresh seed for a while."""
        if self._put is None:
            yield
            return
        seed = int(rng.integers(2**62))
        self._put(np.random.default_rng(seed) if self._needs_generator else seed)
        try:
            yield
        finally:
            self._put(self.value)
