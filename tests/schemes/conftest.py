"""The schemes are tested on small cases, but as they plan for a device."""

import pytest

from qiskit_fermionic_shadows.driver import engine


@pytest.fixture(autouse=True)
def no_quick_plans(monkeypatch):
    """tests/driver/test_quick_plans.py has the plans that small requests get on an ideal simulator."""
    monkeypatch.setattr(engine, "is_small", lambda target: False)
