"""From what a user passes to a call, to a request for each state that it asks about."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Sequence
from contextlib import suppress
from functools import partial

from qiskit.primitives import EstimatorPub, EstimatorPubLike

from ._base.arrays import Array
from ._base.limits import checked_precision
from .algebra.mappers import encoding_of, has_qubit_for_each_occupation
from .algebra.system import System
from .algebra.terms import Terms, qubit_terms
from .circuits.ansatz import Ansatz
from .circuits.roles import Role
from .data.target import Target
from .driver.request import Referrer, Request
from .mitigation.pipeline import check_numbers_are_known
from .options import Options
from .pubs import ObservableGroup, coerce_pubs, group_pubs
from .workspace import Workspace


class RequestMaker:
    """Makes the requests of one call, and refuses those that its ``engine`` could not serve."""

    def __init__(self, options: Options, workspace: Workspace):
        self._options, self._workspace, self.engine = options, workspace, workspace.engine(options)
        self._with_reference = Referrer(options.reference)

    def of_pubs(
        self, pubs: Iterable[EstimatorPubLike], precision: float | None, *, will_run: bool = True
    ) -> tuple[list[EstimatorPub], list[tuple[ObservableGroup, Request]]]:
        """The checked pubs, and their observables by state, with the request that measures each group."""
        options, executor = self._options, self.engine.executor
        precision = options.default_precision if precision is None else checked_precision(precision)
        device = executor.compiler.device
        coerced = coerce_pubs(pubs, precision, partial(self._workspace.encoding, options.mapper), device)
        keep_idle = options.mapper is not None or options.num_particles is not None
        groups, requests = group_pubs(coerced, device, keep_idle), []
        systems: dict[tuple[Ansatz, Role], System] = {}
        terms, before = dict[Hashable, Terms](), self._workspace.latest_terms
        for group in groups:
            qubits = group.ansatz.qubits
            if (system := systems.get((group.ansatz, group.role))) is None:
                executor.check(group.ansatz, will_run=will_run)
                system = systems[group.ansatz, group.role] = self.system(len(qubits), role=group.role)
                self.engine.planner.methods(system)
            if (key := (group.key, qubits, system.encoding.key)) not in terms:
                terms[key] = before.get(key) or qubit_terms(group.observables, qubits, system.encoding)
            target = Target(system=system, observables=terms[key], precision=group.precision)
            requests.append(Request(group.ansatz, group.values, target, system))
        self._workspace.latest_terms = terms
        return coerced, [
            (group, self._for_mitigation(request) if group.role.is_users else request)
            for group, request in zip(groups, self._with_symmetries(requests), strict=True)
        ]

    def of_state(self, ansatz: Ansatz, values: Array, target: Target, *, will_run: bool = True) -> Request:
        """The request for one state, whose target has the declared `system`."""
        self.engine.executor.check(ansatz, will_run=will_run)
        [request] = self._with_symmetries([Request(ansatz, values.ravel(), target, target.system)])
        return self._for_mitigation(request)

    def system(self, num_qubits: int, num_modes: int | None = None, role: Role = Role.STATE) -> System:
        """The mapper's encoding with the declarations, as far as they apply to a circuit of this role."""
        options, encoding = self._options, partial(self._workspace.encoding, self._options.mapper)
        if role is Role.STATE:
            return System(encoding(num_qubits, num_modes), options.num_particles, options.real_state)
        if role is Role.PERMUTED and has_qubit_for_each_occupation(options.mapper):
            total = options.num_particles and (sum(options.num_particles),)
            return System(encoding_of(None, num_qubits), total, options.real_state)
        # Any encoding gives right values for qubit operators. The mapper's is cheapest, but may not fit: the
        # gradient of a transpiled circuit has lost its layout.
        if role is Role.SHIFTED:
            with suppress(ValueError):
                return System(encoding(num_qubits))
        return System(encoding_of(None, num_qubits))

    def _with_symmetries(self, requests: Sequence[Request]) -> list[Request]:
        """A raw value includes what noise does to a symmetry, so it assumes none that was not declared."""
        may_assume = bool(self._options.mitigation) or self.engine.executor.is_noiseless
        return self._workspace.symmetries.applied(
            requests, self.engine.planner.methods, may_assume=may_assume
        )

    def _for_mitigation(self, request: Request) -> Request:
        """A request for one of the user's own states, which must have all that the named methods need."""
        if self._options.num_particles is None:
            check_numbers_are_known(self._options.mitigation, request.target.system)
        return self._with_reference(request)
