"""The classes of this package's warnings, by which users can filter them."""


class ShadowWarning(UserWarning):
    """The base of all warnings of this package."""


class AccuracyWarning(ShadowWarning):
    """A result is less accurate than was asked for, or its errors may not tell the whole of it."""


class CostWarning(ShadowWarning):
    """A call takes more shots, seconds or waits than it has to."""


class InputWarning(ShadowWarning):
    """An input was accepted, but is perhaps not what was meant."""


class CheckpointWarning(ShadowWarning):
    """Jobs could not be kept or resumed as usual."""
