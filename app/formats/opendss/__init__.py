"""OpenDSS circuits, compiled by the OpenDSS engine in a confined child process."""
