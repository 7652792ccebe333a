"""Routes, errors and keys."""
