"""From files to commands that are safe to run, and what those state."""
