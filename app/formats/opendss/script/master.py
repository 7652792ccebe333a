"""Which file of an archive is the master."""

import posixpath
import re
from contextlib import suppress

from app.documents.text import refusal
from app.formats.opendss.findings import listing
from app.formats.opendss.script.files import BadReference, Upload, as_text
from app.formats.opendss.script.syntax import parameters, statements
from app.formats.opendss.script.vetting import MOST_LINES, find_script
from app.formats.opendss.script.vocabulary import vocabulary

_MAY_MATTER = re.compile(r"circuit\.|^red|^c", re.IGNORECASE)


def choose_master(upload: Upload, asked: str | None) -> str:
    """Return the file to compile: the one asked for, or the only one that makes sense."""
    if not upload.is_archive:
        return upload.paths[0]
    if asked:
        return _named(upload, asked)
    candidates = _candidates(upload, ".dss") or _candidates(upload, ".txt")
    if len(candidates) == 1:
        return candidates[0]
    if candidates:
        raise refusal(
            f"The zip holds several circuits: {listing(candidates)}. Choose one with master=PATH."
        )
    scripts = [path for path in upload.paths if path.lower().endswith(".dss")]
    if len(scripts) == 1:
        return scripts[0]
    raise refusal(
        "No .dss file in the zip defines a circuit (`New Circuit.NAME`). "
        "If another file does, name it with master=PATH."
    )


def _named(upload: Upload, asked: str) -> str:
    try:
        return find_script(upload, "", asked)
    except BadReference as reason:
        # Zipping a folder puts its name before every path.
        ending = "/" + asked.replace("\\", "/").casefold()
        matches = [path for path in upload.paths if path.casefold().endswith(ending)]
        if len(matches) == 1:
            return matches[0]
        hint = f" It could mean {listing(matches)}." if matches else ""
        raise refusal(f"The master {reason}{hint}") from None


def _candidates(upload: Upload, suffix: str) -> list[str]:
    """Return the scripts that lead to a circuit and that no other such script includes."""
    included_by: dict[str, set[str]] = {}
    leading: set[str] = set()
    waiting = [path for path in upload.paths if path.lower().endswith(suffix)]
    seen, lines_left = set(waiting), 2 * MOST_LINES
    while waiting:
        path = waiting.pop()
        text = as_text(upload.read(path))[0]
        lines_left -= text.count("\n")
        if lines_left < 0:
            raise refusal("The zip's scripts are too long to search. Name one with master=PATH.")
        defines, includes = _outline(upload, path, text)
        if defines:
            leading.add(path)
        for other in includes - {path}:
            included_by.setdefault(other, set()).add(path)
        waiting += includes - seen
        seen |= includes
    waiting = list(leading)
    while waiting:
        callers = included_by.get(waiting.pop(), set()) - leading
        leading |= callers
        waiting += callers
    # Study scripts compile the master, so a file that is called the master comes first.
    pool = {path for path in leading if "master" in posixpath.basename(path).lower()} or leading
    return sorted({path for path in pool if not included_by.get(path, set()) & pool} or pool)


def _outline(upload: Upload, path: str, text: str) -> tuple[bool, set[str]]:
    """Return whether a script defines a circuit, and the scripts that it includes."""
    defines, includes = False, set()
    for _, line in statements(text):
        if not _MAY_MATTER.search(line):
            continue
        words = parameters(line)
        verb, target = vocabulary().commands.resolve(next(words).value), next(words, None)
        if target and verb == "new":
            defines |= target.value.lower().startswith("circuit.")
        elif target and verb in ("redirect", "compile"):
            with suppress(BadReference):
                includes.add(find_script(upload, posixpath.dirname(path), target.value))
    return defines, includes
