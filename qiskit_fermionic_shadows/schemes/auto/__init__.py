"""``"auto"``: the scheme that plans for what is asked."""

from .auto_scheme import AutoScheme

__all__ = ["AutoScheme"]
