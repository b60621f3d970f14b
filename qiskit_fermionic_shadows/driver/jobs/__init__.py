"""Running the circuits of a submission as jobs: packing them, sending them, and keeping what they give."""
