"""What every element of a feeder has."""

from app.documents.document import Document, Id, Text


class Element(Document):
    id: Id
    """Unique among the elements of its kind."""
    name: Text | None = None
    """A label for people. A series column may use it in place of the id."""
