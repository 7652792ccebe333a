"""The work that is still to be done: its runs, whose turn it is, and who is there to do it."""
