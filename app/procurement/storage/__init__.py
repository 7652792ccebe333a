"""What storage offers: the document, its arrays and its checks."""
