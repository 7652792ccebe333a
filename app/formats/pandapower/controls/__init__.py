"""The controllers of a pandapower file, as the controls of a feeder."""
