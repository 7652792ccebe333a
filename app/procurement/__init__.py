"""The contract: a request, its checks and its result. Nothing here loads a solver."""
