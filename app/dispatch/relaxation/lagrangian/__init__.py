"""The Lagrangian bound, which works in the ports of any circuit."""
