"""AC power flows, and their linearisation."""
