"""The caps on the shots and on the seconds of one call."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from math import inf

from .._base.limits import DEFAULT_MAX_SHOTS
from .bill import Price

#: Work that is predicted to take longer on a paid device starts only under a cap that the user has set. It is
#: a month's allowance on IBM's free plan.
MOST_UNCAPPED_SECONDS = 600
#: A forecast is taken to be at most this much too low. So this many times the forecast is a cap that will do,
#: and work that started without a cap is stopped once it heads for this many times the seconds above.
FORECAST_SAFETY = 2


class OverBudgetError(Exception):
    """A step would pass a cap. Only the whole call can say what cap would do: see `Budget.refusal`.

    Attributes:
        shots: Those of the step.
        surplus: How many of them only fill circuits up to a provider's least number.
        seconds: What the device itself has quoted for them, or 0.
    """

    def __init__(self, shots: float, surplus: float = 0, seconds: float = 0):
        super().__init__(shots, surplus, seconds)
        self.shots, self.surplus, self.seconds = shots, surplus, seconds


class CapError(ValueError):
    """A call was refused for its cost, after it had ``spent`` these shots, ``seconds`` and ``rounds``."""

    spent = rounds = 0
    seconds = 0.0


@dataclass(frozen=True, kw_only=True)
class Caps:
    """What the user allows one call: its most ``shots``, its most ``seconds``, and perhaps only one round.

    If it ``is_rough``, that round aims at its precision with no margin, and a miss is no matter.
    A call that goes on from ``earlier`` ones has only what their shots and seconds have left of the caps.
    """

    shots: int | None
    seconds: float | None
    one_round: bool
    is_rough: bool = False
    earlier: tuple[int, float] = (0, 0.0)

    def budget(self, price: Price, *, is_paid: bool) -> Budget:
        """That of a call which has not begun."""
        shots, seconds = self.earlier
        return Budget(
            (self.shots or DEFAULT_MAX_SHOTS) - shots,
            inf if self.seconds is None else self.seconds - seconds,
            price,
            lacks_cap=is_paid and self.shots is None and self.seconds is None,
            earlier=self.earlier,
        )


@dataclass(frozen=True, kw_only=True)
class Headroom:
    """How far one submission may go.

    Attributes:
        price: That of its jobs, and of its average shot.
        shots: The most shots that it may be billed.
        seconds: The most seconds.
        uncapped_seconds: Those with which a call that lacks a cap would be too long.
        spare: The shots that it may waste in order to save jobs.
    """

    price: Price = field(default_factory=Price)
    shots: float = inf
    seconds: float = inf
    uncapped_seconds: float = inf
    spare: float = 0


@dataclass(eq=False)
class Budget:
    """The caps of all states of a call together.

    Attributes:
        max_shots: The most shots.
        max_seconds: The most seconds of the device.
        price: That of the call's shortest circuit.
        spent: The shots that have been taken.
        seconds: What they have cost.
        rounds: The waits so far.
        has_cut_short: Whether a state was left short of its precision, so that a higher cap would go on.
        lacks_cap: Whether the device is paid for, and the user has set neither cap.
        earlier: The shots and the seconds that earlier calls have taken off the user's caps.
    """

    max_shots: float
    max_seconds: float = inf
    price: Price = field(default_factory=Price)
    spent: int = 0
    seconds: float = 0.0
    rounds: int = 0
    has_cut_short: bool = False
    lacks_cap: bool = False
    earlier: tuple[int, float] = (0, 0.0)

    @property
    def room(self) -> float:
        """The most shots of one more job."""
        left = self.max_seconds - self.seconds - self.price.job_seconds
        return min(self.max_shots - self.spent, left / self.price.shot_seconds)

    @property
    def tighter_cap(self) -> str:
        """The name of the option that would stop the call first."""
        return "max_seconds" if self.room < self.max_shots - self.spent else "max_shots"

    def allows(self, further: float, seconds: float = 0.0) -> bool:
        """Whether this many more shots stay within the caps, also if they take these ``seconds``."""
        return further <= max(self.room, 0) and self.seconds + seconds <= self.max_seconds

    def check(self, further: float, seconds: float = 0.0) -> None:
        """Stop the call unless the caps allow this."""
        if not self.allows(further, seconds):
            raise OverBudgetError(further)

    def check_forecast(self, seconds: float) -> None:
        """Refuse a call that lacks a cap, if these further seconds make it too long."""
        if self._needs_cap(seconds):
            raise self.refusal(0, seconds, seconds)

    @property
    def uncapped_seconds(self) -> float:
        """The further seconds past which the call is too long to run without a cap."""
        most = MOST_UNCAPPED_SECONDS * (FORECAST_SAFETY if self.spent else 1)
        return most - self.seconds if self.lacks_cap else inf

    def _needs_cap(self, seconds: float) -> bool:
        return seconds > self.uncapped_seconds

    def refusal(self, shots: float, seconds: float, likely: float | None = None) -> CapError:
        """The error for the user, where these further ``shots`` and ``seconds`` are sure to finish the call.

        ``likely`` are the further seconds that it is expected to take, if that is known.
        """
        count, time = self.earlier
        whole = replace(self, max_shots=self.max_shots + count, max_seconds=self.max_seconds + time)
        whole.spent, whole.seconds = self.spent + count, self.seconds + time
        error = CapError(whole._advice(shots, seconds, likely))
        error.spent, error.seconds, error.rounds = self.spent, self.seconds, self.rounds
        return error

    def _advice(self, shots: float, seconds: float, likely: float | None) -> str:
        if self._needs_cap(further := seconds / FORECAST_SAFETY if likely is None else likely):
            total = self.seconds + further
            used = f" It has used {self.seconds:,.1f} seconds, and its shots are kept." if self.spent else ""
            most = _rounded_up(self.spent + shots)
            size, more = (
                (f" and up to {most} shots", f" and max_shots={most}") if shots > self.room else ("", "")
            )
            return (
                f"This request is likely to take {_rounded_up(total)} seconds of device time{size}, and no "
                f"cap is set.{used} Ask for a looser precision, or pass "
                f"max_seconds={_rounded_up(FORECAST_SAFETY * total)}{more}: a call stops as soon as it has "
                "its precision."
            )
        if self.seconds + seconds > self.max_seconds and (
            self.tighter_cap == "max_seconds" or self.spent + shots <= self.max_shots
        ):
            needed = _rounded_up(self.seconds + seconds)
            guess = (
                ""
                if likely is None
                else f"is likely to take {_rounded_up(self.seconds + likely)} seconds, and "
            )
            used = f" It has used {self.seconds:,.1f} seconds." if self.seconds else ""
            return (
                f"This request {guess}needs up to {needed} seconds of device time to be sure of finishing, "
                f"above the cap of {self.max_seconds:,g}.{used} Ask for a looser precision, or raise "
                f"max_seconds to {needed}: a call stops as soon as it has its precision."
            )
        needed = _rounded_up(self.spent + shots)
        return (
            f"To be sure of finishing, this request needs about {needed} shots or more, above the cap of "
            f"{self.max_shots:,}. Ask for a looser precision, or raise max_shots to {needed}: a call stops "
            "as soon as it has its precision."
        )


def _rounded_up(number: float) -> str:
    return f"{number + 0.49:,.0f}" if number < 1e16 else f"{1.05 * number:.1e}"
