"""From the cells of a table to means per interval."""
