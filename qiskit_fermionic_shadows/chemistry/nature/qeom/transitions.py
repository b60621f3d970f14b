"""Which elements of which operators are asked for, and the RDMs that they and the energies need."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Integral
from typing import TypeAlias

import numpy as np
from qiskit_nature.second_q.algorithms import EvaluationRule

from ...._base.limits import MAX_ORDER
from ....algebra import majorana, rdm
from ....algebra.product_space import ProductSpace, determining_order
from ....algebra.system import System
from ....algebra.terms import Terms

Pair: TypeAlias = tuple[int, int]
Rules: TypeAlias = "EvaluationRule | dict[str, list[Pair]] | None"
#: qiskit-nature's names for the parts of the dipole operator.
DIPOLES = ("XDipole", "YDipole", "ZDipole")


@dataclass(frozen=True, eq=False)
class Property:
    """An operator, and the pairs of states that it is wanted between. The ground state is 0.

    ``sides`` is the most excited states that stand beside it: in a pair, or in an oscillator strength.
    """

    terms: Terms
    pairs: frozenset[Pair]
    sides: int


def properties_of(operators: Mapping[str, Terms], rules: Rules, size: int) -> dict[str, Property]:
    """What the rules ask of the operators for ``size`` excited states, and each one's ground-state mean."""
    states = range(size + 1)
    if rules is EvaluationRule.ALL:
        rules = {name: [(i, j) for i in states for j in states[i:]] for name in operators}
    elif rules is EvaluationRule.DIAG:
        rules = {name: [(i, i) for i in states] for name in operators}
    elif not isinstance(rules, dict | None):
        raise TypeError(
            "aux_eval_rules must be an EvaluationRule, a dict of pairs of states by the name of an operator, "
            f"or None, not {rules!r}."
        )
    for name, pairs in (rules or {}).items():
        if name not in operators:
            raise ValueError(f"aux_eval_rules names {name!r}, but the operators are {list(operators)}.")
        for pair in pairs:
            if np.shape(pair) != (2,) or not all(isinstance(i, Integral) and i in states for i in pair):
                raise ValueError(
                    f"aux_eval_rules has {pair!r} for {name!r}, where a pair of states from 0 to {size} "
                    "belongs."
                )
    properties = {}
    for name, terms in operators.items():
        asked = frozenset([(0, 0), *((int(i), int(j)) for i, j in (rules or {}).get(name, ()))])
        sides = max(2 if i else min(j, 1) for i, j in asked)
        properties[name] = Property(terms, asked, max(sides, name in DIPOLES))
    return properties


def space_for(
    system: System, hamiltonian: Terms, excitations: Terms, properties: Mapping[str, Property]
) -> ProductSpace:
    """The products that determine all that is asked for, or a refusal if no shadow can hold them."""
    rank = _order(excitations)
    # Each commutator takes one body off a product.
    needs = {"The excitation energies need": max(2 * rank + _order(hamiltonian) - 2, 2 * rank - 1)}
    for name, wanted in properties.items():
        if np.any(majorana.degrees(wanted.terms.products) % 2) and system.num_particles is None:
            raise ValueError(
                f"The operator {name!r} has terms with an odd number of fermion operators, which no RDM "
                "determines. Leave them out."
            )
        needs[f"The elements of {name!r} need"] = wanted.sides * rank + _order(wanted.terms)
    orders = {what: min(order, determining_order(system)) for what, order in needs.items()}
    for what, order in orders.items():
        if order > MAX_ORDER:
            raise ValueError(
                f"{what} the {order}-RDM, and a shadow holds at most the {MAX_ORDER}-RDM. Use excitations of "
                "a lower rank, ask only for elements with the ground state on the left, as (0, 2), or choose "
                "a smaller active space."
                + " If the state has definite particle numbers, declaring num_particles lowers the order."
                * (system.num_particles is None)
            )
    rdm.check_size(system.num_modes, order := max(1, *orders.values()))
    return ProductSpace(system, order)


def _order(terms: Terms) -> int:
    return int(majorana.degrees(terms.products).max(initial=0) + 1) // 2
