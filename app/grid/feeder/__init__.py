"""The feeder as users send it, and what is connected to what."""
