"""The feeder, its per-unit network and the AC power flow."""
