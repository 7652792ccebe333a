"""A procurement as a spreadsheet and as market messages."""
