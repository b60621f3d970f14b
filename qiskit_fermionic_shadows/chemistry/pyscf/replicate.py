"""PySCF's objects whose stored results rest on shadows. A propagated function may read any of them."""

from __future__ import annotations

import threading
from typing import Any
from weakref import WeakSet

#: The attributes in which NEVPT2 and the gradients store their results.
STORED = ("e_corr", "de")


class _Served(threading.local):
    """Each thread has its own, as a propagation changes these objects for a while."""

    def __init__(self) -> None:
        #: CASCI and CASSCF objects.
        self.calculations: WeakSet[Any] = WeakSet()
        #: The objects that are built on those.
        self.methods: WeakSet[Any] = WeakSet()


SERVED = _Served()
