"""Rewriting a circuit with what a transpiler cannot know of fermions. The state stays the same."""
