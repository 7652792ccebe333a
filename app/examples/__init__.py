"""The example feeder and day, shipped with the package."""
