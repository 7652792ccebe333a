"""Who kept to a procurement's awards, by their meters, and what each is owed."""
