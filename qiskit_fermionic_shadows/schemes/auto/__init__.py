"""``"auto"``: the scheme that plans for what is asked.

Known particle numbers only drop the terms of an observable that they force to zero. Subtracting multiples of
the number operator too would give wrong values on the shifted circuits of a gradient.
"""

from .auto_scheme import AutoScheme

__all__ = ["AutoScheme"]
