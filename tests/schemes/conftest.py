"""The schemes are tested on small cases, but as they plan for a device."""

import pytest

from qiskit_fermionic_shadows.planning import state_plan


@pytest.fixture(autouse=True)
def always_search(monkeypatch):
    """tests/planning/test_without_search.py has the plans that small requests get on an ideal simulator."""
    monkeypatch.setattr(state_plan, "search_pays", lambda target, conditions: True)
