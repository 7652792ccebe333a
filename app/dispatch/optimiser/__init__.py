"""Finds a dispatch that holds in AC."""
