"""The simulators that stand in for a device: they turn circuits into bits, with or without noise."""
