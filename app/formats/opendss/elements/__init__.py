"""Each class of element in the feeder's terms."""
