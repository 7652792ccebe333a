"""What comes in and goes out: network models, series and market messages."""
