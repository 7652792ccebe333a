"""Forecasts and their uncertainty, as samples."""
