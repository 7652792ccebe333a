"""The feeder in per unit: its circuit, and the ports where devices meet it."""
