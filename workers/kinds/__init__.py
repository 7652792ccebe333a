"""One module for each kind of job, named after it, whose class `Work` is a `JobWork`."""
