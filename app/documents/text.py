"""Bytes to text, and users' text back into messages."""

import codecs

from app.documents.faults import Fault, InputError

# UTF-32 comes first: its little-endian mark starts with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def refusal(detail: str, where: str = "#") -> InputError:
    """Return the error for an input with one fault."""
    return InputError([Fault(pointer=where, detail=detail)])


def quoted(value: object, longest: int = 60) -> str:
    """Return a user's value for a message: in quotes, short, with control characters escaped."""
    text = str(value)
    return repr(text if len(text) <= longest else text[:longest] + "…")


def marked_encoding(data: bytes) -> str | None:
    """Return the Unicode encoding that the bytes show by a byte-order mark or by their zeros."""
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    # JSON and tables of numbers are mostly ASCII, whose wide forms are mostly zero bytes.
    head = data[:4096]
    zeros = [2 * head[k::4].count(0) > len(head[k::4]) for k in range(4)]
    return {
        (False, True, True, True): "utf-32-le",
        (True, True, True, False): "utf-32-be",
        (False, True, False, True): "utf-16-le",
        (True, False, True, False): "utf-16-be",
    }.get((zeros[0], zeros[1], zeros[2], zeros[3]))


def decode(data: bytes, encoding: str, advice: str) -> str:
    """Return the text without its byte-order mark, or refuse it with the line at fault."""
    try:
        return data.decode(encoding).lstrip("\ufeff")
    except UnicodeDecodeError as error:
        line = data[: error.start].decode(encoding, "replace").count("\n") + 1
        byte = data[min(error.start, len(data) - 1)]
        raise refusal(
            f"Line {line} is not valid {encoding.upper()}: it holds the byte 0x{byte:02X}. {advice}"
        ) from None
