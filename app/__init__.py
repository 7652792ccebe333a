"""VoltReserve. These modules are internal: use HTTP, the commands and the settings."""
