"""Samples a dispatch's risk, and holds it to a price or a target."""
