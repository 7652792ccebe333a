"""How far reality may be from the forecast: a module for each kind, and their union."""
