"""The branch-flow relaxation of a balanced radial feeder."""
