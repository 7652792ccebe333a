"""From a dispatch to the result document."""
