"""The folders that let a call resume without paying twice. docs/checkpoint-format.md specifies them."""
