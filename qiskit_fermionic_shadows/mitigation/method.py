"""What every mitigation method has to say: the circuits that it adds, and how it corrects estimates."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

from .._base.arrays import Array
from ..algebra.system import System
from ..circuits.circuit_sets import CircuitSet, Executed, PlanOrder
from ..circuits.gates import SettingCircuits
from ..circuits.programs import Task
from ..classical.known_states import KnownState
from ..data.plan import Plan
from ..data.settings import Settings
from ..estimation.products import ProductEstimates
from .calibration import ArrayReader, Calibration, Measured
from .compiled_state import CompiledState
from .residuals import Residuals
from .sums import Sums


@dataclass(frozen=True, eq=False, kw_only=True)
class PlanOutline:
    """What is known of a plan before any shot.

    Attributes:
        lineup: Its settings, or a sample of them, as far as they have been chosen.
        orders: The orders k of the products of 2k Majoranas that it is to measure.
        hit_rates: The part of its shots that read given products, if it averages each product separately.
    """

    lineup: Sequence[Settings]
    orders: Sequence[int] = ()
    hit_rates: Callable[[Array], Array] | None = None


@dataclass(frozen=True, eq=False, kw_only=True)
class ExecutedPlan:
    """One plan of a round that has run.

    Attributes:
        index: Its place among the round's plans.
        order: How its circuits map to its settings.
        measured: Its shots, as the device gave them.
        executed: All circuits of the round, those of other plans and of all methods included.
        state: The state that it measured, with the methods' memory.
    """

    index: int
    order: PlanOrder
    measured: Measured
    executed: Sequence[Executed]
    state: CompiledState


@dataclass(frozen=True, eq=False, kw_only=True)
class Summed:
    """The sums that some means were made from.

    Attributes:
        sums: Those of the state's shots, under `STATE`, and of each of a calibration's ``variants``.
        learned: For each method's name, its entry of `Calibration.learned` in each of the summed blocks.
        degrees: A size for each term, such that noise acts alike on terms of one size.
        products: The terms as Majorana products, or None for the entries of a split.
        system: The system of those products.
        earlier: Gives the means of other sums, as the methods before the present one leave them.
        exact: Gives each term's true mean, if each block had run on the known state that is passed for it.
        noise_factor: How many times each pulse ran in the shots under `STATE`.
        read_at: The noise factor at which the means are wanted. Any but 0 serves only to show a fit.
    """

    sums: Mapping[str, Sums]
    learned: Mapping[str, Sequence[Any]]
    degrees: Array
    products: Array | None = None
    system: System | None = None
    earlier: Callable[[Summed], ProductEstimates]
    exact: Callable[[Sequence[KnownState]], Array]
    noise_factor: int = 1
    read_at: float


@dataclass(frozen=True)
class Lesson:
    """A round of so many ``shots`` that has to run first, for the ``method`` of this name to learn from."""

    method: str
    shots: int


class Mitigation:
    """One method. It overrides the steps in which it has a part, and has a line in ``choices.METHODS``.

    A method may be sized for one circuit, by `sized_for`, but it corrects without that. What it learns in a
    round it keeps as plain arrays beside the round's samples, so that a saved shadow is corrected as a fresh
    one is. What is to serve other states and calls too, it puts in `CompiledState.memory`.
    """

    #: What users call it.
    name: ClassVar[str]
    #: Its number in saved files, which never changes.
    code: ClassVar[int]
    #: Whether it rests on the particle numbers.
    needs_numbers: ClassVar[bool] = False
    #: The methods without which it cannot work.
    requires: ClassVar[tuple[str, ...]] = ()
    #: Those that it gains by, and which come with it wherever they are valid.
    uses: ClassVar[tuple[str, ...]] = ()
    #: Those beside which it would remove an error twice.
    excludes: ClassVar[tuple[str, ...]] = ()
    #: Which of ``"auto"`` and ``"full"`` use it, where it is valid.
    levels: ClassVar[tuple[str, ...]] = ("auto", "full")
    #: Whether users can name it.
    is_listed: ClassVar[bool] = True
    #: The methods whose work it does too, and which a level leaves out beside it.
    replaces: ClassVar[tuple[str, ...]] = ()
    #: Whether it runs variants of the ansatz.
    runs_variants: ClassVar[bool] = False
    #: Whether states that have it share their readout calibration, which makes their errors covary a little.
    shares_readout: ClassVar[bool] = False

    def objection(self, system: System) -> str | None:
        """Why it can do nothing for this system, with the way out, or None."""
        return None

    def pays(self, state: CompiledState, earlier: Sequence[Mitigation]) -> bool:
        """Whether a level should use it on this circuit, after these methods. A named one always runs."""
        return True

    def sized_for(self, state: CompiledState, earlier: Sequence[Mitigation]) -> Mitigation | str:
        """Itself, sized for a compiled circuit and the methods before it; or why it cannot serve there."""
        return self

    def beside(self, methods: Sequence[Mitigation], state: CompiledState) -> Mitigation:
        """Itself, once all the methods that serve a compiled circuit are known."""
        return self

    def objection_to_plan(self, outline: PlanOutline, system: System) -> str | None:
        """Why it cannot correct the samples of this plan, with the way out, or None."""
        return None

    def fitted_to(self, outline: PlanOutline, system: System) -> Mitigation:
        """Itself, once the settings are known."""
        return self

    def residuals(self, earlier: Residuals) -> Residuals:
        """What it is expected to leave of the errors that the methods before it have left."""
        return earlier

    def most_shots(self, state_shots: int) -> int:
        """The most shots that it adds to a round of this size."""
        return 0

    def likely_shots(self, plans: Sequence[Plan]) -> int:
        """Those that it is expected to add to a round of these plans."""
        return self.most_shots(sum(plan.total_shots for plan in plans))

    def lesson(self, shots: float) -> Lesson | None:
        """What it has to learn before the next round of a state that is expected to take these shots."""
        return None

    def allows_merging(self, state: CompiledState, plain: SettingCircuits, merged: SettingCircuits) -> bool:
        """Whether its variants can follow, if the ansatz's Gaussian tail moves into these measurements."""
        return True

    def variants(self, circuits: Sequence[CircuitSet], *, is_random: bool) -> list[CircuitSet]:
        """What it adds after variants of the ansatz, to a round that has these ``circuits`` of the state.

        ``is_random`` says that their settings were drawn. `variants.repeated` makes labelled ones.
        """
        return []

    def circuits(self, circuits: Sequence[CircuitSet], system: System) -> list[CircuitSet]:
        """What it adds to such a round without the ansatz."""
        return []

    def further_circuits(self, executed: Sequence[Executed], system: System) -> list[CircuitSet]:
        """Circuits that are missing, given the qubits on which these are read. Their bits are not used."""
        return []

    def adapted(self, task: Task) -> Task:
        """Any task of its round, whoever added it, as it has to be run for this method."""
        return task

    def keep(self, plan: ExecutedPlan) -> dict[str, Array]:
        """The integer arrays that it keeps beside a plan's samples. Their names are part of the format."""
        return {}

    def restore(self, calibration: Calibration, read: ArrayReader) -> Calibration:
        """The calibration with what `keep` gave, checked, in the places from which `Summed` takes it."""
        return calibration

    def further_products(self, products: Array, system: System) -> Array:
        """The products that have to be summed too, in order to correct these."""
        return products[:0]

    def correct(self, estimates: ProductEstimates, summed: Summed) -> ProductEstimates:
        """The means, as the methods before it have left them, after this correction."""
        return estimates
