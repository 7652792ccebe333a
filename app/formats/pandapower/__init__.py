"""Networks saved by pandapower, read as plain JSON."""
