"""The loop over rounds, with its budget and its progress, and what is kept from one call to the next."""
