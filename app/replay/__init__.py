"""A finished procurement, run against what then happened. Only `replayer` runs power flows."""
