"""What each of a circuit's nodes is, and each bus's nominal voltage."""
