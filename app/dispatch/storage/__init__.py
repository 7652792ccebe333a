"""Schedules storage once for the horizon, and bounds the horizon's cost."""
