"""The active-space solver for PySCF."""
