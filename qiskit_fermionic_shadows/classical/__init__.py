"""What a circuit does, computed classically with bounded effort: its state, its means, its symmetries."""
