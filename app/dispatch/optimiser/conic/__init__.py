"""States cone programs in plain arrays, and hands them straight to a solver."""
