"""What is wanted, what is run for it, and what came back: plain data that every later stage reads."""
