"""The cap on the shots of one call."""

from __future__ import annotations

from dataclasses import dataclass


class OverBudgetError(Exception):
    """A step would pass the cap. Only the whole call can say what cap would do: see `Budget.refusal`.

    Attributes:
        shots: Those of the step.
        surplus: How many of them only fill circuits up to a provider's least number.
    """

    def __init__(self, shots: float, surplus: float = 0):
        super().__init__(shots, surplus)
        self.shots, self.surplus = shots, surplus


@dataclass(eq=False)
class Budget:
    """``max_shots`` caps all states of a call together, of which ``spent`` have been taken.

    ``has_cut_short`` says that a state was left short of its precision, so that a higher cap would go on.
    """

    max_shots: float
    spent: int = 0
    has_cut_short: bool = False

    def allows(self, further: float) -> bool:
        """Whether this many more shots stay within the cap."""
        return self.spent + further <= self.max_shots

    def check(self, further: float) -> None:
        """Stop the call if this many more shots would pass the cap."""
        if not self.allows(further):
            raise OverBudgetError(further)

    def refusal(self, enough: float) -> ValueError:
        """The error for the user, where a cap of ``enough`` would let the call finish."""
        needed = f"{enough + 0.49:,.0f}" if enough < 1e16 else f"{1.05 * enough:.1e}"
        return ValueError(
            f"To be sure of finishing, this request needs about {needed} shots or more, above the cap of "
            f"{self.max_shots:,}. Ask for a looser precision, or raise max_shots to {needed}: a call stops "
            "as soon as it has its precision."
        )
