"""The mitigation methods, one file each. A new one also needs its line in ``choices.METHODS``."""
