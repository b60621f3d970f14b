"""A sampler's fixed seed, which would give every job the same random numbers and make the error bars lie."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from numbers import Integral
from typing import Any

import numpy as np


class SeedHandle:
    """Where a sampler keeps its seed. ``value`` is the one that it came with, or None."""

    def __init__(self, sampler: Any):
        self.value: int | None = None
        self._put: Callable[[Any], None] | None = None
        options = getattr(sampler, "options", None)
        run_options = getattr(options, "run_options", None)
        holder: Any = getattr(options, "simulator", options)
        if isinstance(seed := getattr(sampler, "seed", None), Integral):
            # Qiskit's and Aer's samplers show their seed, but offer no way to set it.
            self._put = None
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
        self._put(int(rng.integers(2**62)))
        try:
            yield
        finally:
            self._put(self.value)
