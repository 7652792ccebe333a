"""What an import has to say: faults that refuse it, and notes on what it changed."""

from collections.abc import Collection

from app.documents.faults import Fault, InputError

MOST_FAULTS = 100
MOST_NAMES = 10


class Findings:
    """Collects faults and notes. Elements with the same story share one message."""

    def __init__(self) -> None:
        self._faults: dict[str, dict[str, None]] = {}
        self._notes: dict[str, dict[str, None]] = {}

    def refuse(self, reason: str, name: str | None = None) -> None:
        """Record a fault. A `{}` in `reason` stands for the names that it is recorded under."""
        self._faults.setdefault(reason, {}).update({} if name is None else {name: None})
        if len(self._faults) >= MOST_FAULTS:
            self._faults[f"Reading stopped after {MOST_FAULTS} faults."] = {}
            raise self.error()

    def note(self, text: str, name: str | None = None) -> None:
        """Record a warning, in the same way."""
        self._notes.setdefault(text, {}).update({} if name is None else {name: None})

    def error(self) -> InputError:
        """Return the faults so far as one error."""
        details = (_message(text, names, most=200) for text, names in self._faults.items())
        return InputError(Fault(pointer="#", detail=detail) for detail in details)

    def stop_on_faults(self) -> None:
        """Raise the faults so far, if there are any."""
        if self._faults:
            raise self.error()

    def warnings(self) -> list[str]:
        """Return the notes so far."""
        return [_message(text, names, MOST_NAMES) for text, names in self._notes.items()]


def listing(names: Collection[str], most: int = MOST_NAMES) -> str:
    """Return the first few names and a count of the rest."""
    shown = ", ".join(printable(name, 120) for name in list(names)[:most])
    return shown if len(names) <= most else f"{shown} and {len(names) - most:,} more"


def printable(text: str, longest: int) -> str:
    """Return a user's text, shortened and free of control characters."""
    text = text if len(text) <= longest else text[:longest] + "…"
    return "".join(letter if letter.isprintable() else "?" for letter in text)


def _message(text: str, names: Collection[str], most: int) -> str:
    text = printable(text, 1000)
    return text.replace("{}", listing(names, most), 1) if names else text
