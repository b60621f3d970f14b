"""The folders that let a call resume without paying twice. docs/checkpoints.md specifies them."""
