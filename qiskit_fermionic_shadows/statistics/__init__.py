"""How shots become standard errors: batches, and the allowances for outcomes that never came up."""
