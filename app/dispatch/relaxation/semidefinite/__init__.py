"""The chordal semidefinite relaxation of any circuit."""
