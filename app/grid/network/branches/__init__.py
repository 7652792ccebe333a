"""Lines, transformers, earths and source impedances in per unit."""
