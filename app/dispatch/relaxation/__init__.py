"""Convex relaxations of the AC problem, which prove a lower bound on its cost."""
