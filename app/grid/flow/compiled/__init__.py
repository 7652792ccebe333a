"""The batched power flow's inner loops, compiled by Numba. Only large circuits load them."""
