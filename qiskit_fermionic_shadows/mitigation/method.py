"""What every mitigation method has to say: the circuits that it adds, and how it corrects estimates."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import ClassVar

from .._base.arrays import Array
from ..algebra.system import System
from ..circuits.circuit_sets import CircuitSet, Executed, PlanOrder
from ..data.plan import Plan
from ..data.settings import Settings
from ..estimation.products import ProductEstimates
from .calibration import ArrayReader, Calibration, Echo, Measured
from .stage import Stage
from .sums import Sums


@dataclass(frozen=True, eq=False, kw_only=True)
class Outlook:
    """What is known of a plan before any shot.

    Attributes:
        lineup: Its settings, or a sample of them, as far as they have been chosen.
        orders: The orders k of the products of 2k Majoranas that it is to measure.
        hit_rates: The part of its shots that read given products, if it averages each product on its own.
    """

    lineup: Sequence[Settings]
    orders: Sequence[int]
    hit_rates: Callable[[Array], Array] | None


@dataclass(frozen=True, eq=False, kw_only=True)
class ExecutedPlan:
    """One plan of a round that has run.

    Attributes:
        index: Its place among the round's plans.
        order: How its circuits map to its settings.
        measured: Its shots, as the device gave them.
        executed: All circuits of the round, those of other plans and of all methods included.
    """

    index: int
    order: PlanOrder
    measured: Measured
    executed: Sequence[Executed]


@dataclass(frozen=True, eq=False, kw_only=True)
class Summed:
    """The sums that some means were made from.

    Attributes:
        sums: Those of the state's shots, under `STATE`, and of each of a calibration's ``companions``.
        degrees: A size for each term, such that noise acts alike on terms of one size.
        products: The terms as Majorana products, or None for the entries of a split.
        system: The system of those products.
        earlier: Gives the means of other sums, as the methods before the present one leave them.
        noise_factor: How many times each pulse ran in the shots under `STATE`.
        factors: The noise factors of all the sums.
        echoes: Those of the rounds that the sums are of.
        known: Gives each term's true mean on the reference state.
        is_known_subtracted: Whether the error on that state is subtracted, and not only checked.
        read_at: The noise factor at which an extrapolation is read.
    """

    sums: Mapping[str, Sums]
    degrees: Array
    products: Array | None = None
    system: System | None = None
    earlier: Callable[[Summed], ProductEstimates]
    noise_factor: int = 1
    factors: tuple[int, ...]
    echoes: Collection[Echo]
    known: Callable[[], Array]
    is_known_subtracted: bool
    read_at: float


class Mitigation:
    """One method. It overrides the steps in which it has a part, and has a line in ``table.METHODS``.

    A method may be sized for one circuit, by `on_stage`, but it corrects without that. What it learns in a
    round it keeps as plain arrays beside the round's samples, so that a saved shadow is corrected as a fresh
    one is.
    """

    #: What users call it.
    name: ClassVar[str]
    #: Its number in saved files, which never changes.
    code: ClassVar[int]
    #: Whether it rests on ``num_particles``.
    needs_numbers: ClassVar[bool] = False
    #: The methods without which it cannot work.
    requires: ClassVar[tuple[str, ...]] = ()
    #: Whether ``mitigation="auto"`` uses it where it is valid.
    is_automatic: ClassVar[bool] = True
    #: Whether ``mitigation="full"`` does.
    is_in_full: ClassVar[bool] = True
    #: The methods whose work it does too, and which ``"full"`` leaves out beside it.
    replaces: ClassVar[tuple[str, ...]] = ()
    #: Whether it runs variants of the ansatz, and measures the systematic error by them.
    measures_bias: ClassVar[bool] = False

    @property
    def inflation(self) -> float:
        """The factor by which it is sure to raise the variance for each shot of the state."""
        return 1.0

    @property
    def stretch(self) -> float:
        """The factor by which it lengthens the circuits of a round, on average over their shots."""
        return 1.0

    def on_stage(self, stage: Stage, earlier: Sequence[Mitigation]) -> Mitigation | str:
        """Itself, sized for a compiled circuit and the methods before it; or why it cannot serve there."""
        return self

    def objection(self, system: System) -> str | None:
        """Why it can do nothing for this system, with the way out, or None."""
        return None

    def objection_to_plan(self, outlook: Outlook, system: System) -> str | None:
        """Why it cannot correct the samples of this plan, with the way out, or None."""
        return None

    def most_shots(self, state_shots: int) -> int:
        """The most shots that it adds to a round of this size."""
        return 0

    def likely_shots(self, plans: Sequence[Plan]) -> int:
        """Those that it is expected to add to a round of these plans."""
        return self.most_shots(sum(plan.total_shots for plan in plans))

    def circuits(self, state: Sequence[CircuitSet], system: System) -> list[CircuitSet]:
        """The circuits that it adds to a round whose own circuits are ``state``."""
        return []

    def variants(self, state: Sequence[CircuitSet], *, is_random: bool) -> list[CircuitSet]:
        """Those that it adds after variants of the ansatz. ``is_random`` says that settings were drawn."""
        return []

    def further_circuits(self, executed: Sequence[Executed], system: System) -> list[CircuitSet]:
        """Circuits that are missing, given the qubits on which these are read. Their bits are not used."""
        return []

    def keep(self, plan: ExecutedPlan) -> dict[str, Array]:
        """The integer arrays that it keeps beside a plan's samples. Their names are part of the format."""
        return {}

    def restore(self, calibration: Calibration, read: ArrayReader) -> Calibration:
        """The calibration with what `keep` gave, checked, in the places from which the sums take it."""
        return calibration

    def further_products(self, products: Array, system: System) -> Array:
        """The products that have to be summed too, in order to correct these."""
        return products[:0]

    def correct(self, estimates: ProductEstimates, summed: Summed) -> ProductEstimates:
        """The means, as the methods before it have left them, after its own correction."""
        return estimates
