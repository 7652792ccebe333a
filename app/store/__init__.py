"""Tables and the job state machine."""
