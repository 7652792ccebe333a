"""Normal scores, correlated in space."""
