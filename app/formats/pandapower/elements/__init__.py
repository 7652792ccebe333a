"""The tables of a pandapower file, as the elements of a feeder."""
