"""The map of the feeder: where each bus goes, how it is drawn, and its colours by interval."""
