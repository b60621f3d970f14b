"""``"twirling"``: run every pulse in random Pauli frames, which makes its coherent errors stochastic."""

from __future__ import annotations

from ..method import Mitigation


class Twirling(Mitigation):
    """Adds no circuits and corrects no value. The executors twirl; see ``circuits/variants/twirls.py``."""

    name, code = "twirling", 5
    is_automatic = False
