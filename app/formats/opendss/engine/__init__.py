"""Running the commands in OpenDSS, and reading the circuit out as plain data."""
