"""A guarantee for the horizon as a whole: that no interval of it violates."""
