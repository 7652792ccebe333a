"""From the stamps of a table to intervals in UTC."""
