"""What can be wrong with a feeder."""
