"""What a later version lacks of a release. It may add and widen, but not remove or narrow."""

from math import inf, isclose

_LOWER = ("minimum", "exclusiveMinimum", "minLength", "minItems", "minProperties")
_UPPER = ("maximum", "exclusiveMaximum", "maxLength", "maxItems", "maxProperties")


def changes(old, new, where="", tolerance=0.0):
    """Yield each value of the JSON `old` that `new` does not hold. Objects may gain fields."""
    if isinstance(old, dict) and isinstance(new, dict):
        for name, value in old.items():
            if name in new:
                yield from changes(value, new[name], f"{where}/{name}", tolerance)
            else:
                yield f"{where}/{name} is gone"
    elif isinstance(old, list) and isinstance(new, list) and len(old) == len(new):
        for at, pair in enumerate(zip(old, new, strict=True)):
            yield from changes(*pair, f"{where}/{at}", tolerance)
    elif isinstance(old, float) and isinstance(new, float):
        if not isclose(old, new, rel_tol=tolerance, abs_tol=tolerance):
            yield f"{where} was {old}, and is {new}"
    elif old != new:
        yield f"{where} was {old!r:.200}, and is {new!r:.200}"


def withdrawn(old, new):
    """Return all that `record.offered` gave for a release, and no longer gives."""
    gone = [
        f"{each} is gone from the {kind}"
        for kind in ("metrics", "flags", "settings")
        for each in old[kind]
        if each not in new[kind]
    ]
    return [*gone, *_Contracts(old["openapi"], new["openapi"]).breaks()]


class _Contracts:
    """Two OpenAPI documents. `sent` tells what a client sends from what it is given."""

    def __init__(self, old, new):
        self.old, self.new = old, new
        operations = (each for path in old["paths"].values() for each in path.values())
        contents = (each.get("requestBody", {}).get("content", {}) for each in operations)
        # A client that is given one of these gets back what it sent.
        self.bodies = [body["schema"].get("$ref", "") for c in contents for body in c.values()]

    def breaks(self):
        for path, operations in self.old["paths"].items():
            for method, old in operations.items():
                where = f"{method.upper()} {path}"
                if new := self.new["paths"].get(path, {}).get(method):
                    yield from self._operation(old, new, where)
                else:
                    yield f"{where} is gone"

    def _operation(self, old, new, where):
        yield from changes(old["operationId"], new["operationId"], f"{where} operationId")
        yield from self._schema(_parameters(old), _parameters(new), f"{where} ?", sent=True)
        bodies = (each.get("requestBody", {}) for each in (old, new))
        yield from self._content(*bodies, f"{where} body", sent=True)
        for status, answer in old["responses"].items():
            if later := new["responses"].get(status):
                yield from self._content(answer, later, f"{where} {status}", sent=False)
                for name in answer.get("headers", {}).keys() - later.get("headers", {}).keys():
                    yield f"{where} {status} header {name} is gone"
            else:
                yield f"{where} {status} is gone"

    def _content(self, old, new, where, sent):
        if new.get("required") and not old.get("required"):
            yield f"{where} has become required"
        for media_type, content in old.get("content", {}).items():
            if later := new.get("content", {}).get(media_type):
                yield from self._schema(content["schema"], later["schema"], f"{where} ", sent)
            else:
                yield f"{where} {media_type} is gone"

    def _schema(self, old, new, where, sent):
        """Each form that was allowed must fit within one that is."""
        sent = sent or old.get("$ref") in self.bodies
        was, now = (each.get("default", each.get("x-default")) for each in (old, new))
        if sent and was is not None:
            yield from changes(was, now, f"{where} default")
        later = list(_forms(new, self.new))
        for form in _forms(old, self.old):
            alike = [each for each in later if _type_fits(form, each)]
            tries = [list(self._form(form, each, where, sent)) for each in alike]
            yield from min(tries, key=len, default=[f"{where} cannot be {form.get('type')}"])

    def _form(self, old, new, where, sent):
        yield from (f"{where} {narrowing}" for narrowing in _narrowings(old, new))
        was, now = (set(each.get("required", ())) for each in (old, new))
        for name in now - was if sent else was - now:
            yield f"{where}/{name} has become {'required' if sent else 'optional'}"
        for name, field in old.get("properties", {}).items():
            if name in new.get("properties", {}):
                yield from self._schema(field, new["properties"][name], f"{where}/{name}", sent)
            else:
                yield f"{where}/{name} is gone"
        for part in ("items", "additionalProperties"):
            if isinstance(old.get(part), dict) and isinstance(new.get(part), dict):
                yield from self._schema(old[part], new[part], f"{where}/*", sent)


def _parameters(operation):
    given = operation.get("parameters", [])
    return {
        "properties": {each["name"]: each["schema"] for each in given},
        "required": [each["name"] for each in given if each.get("required")],
    }


def _forms(schema, document):
    if "$ref" in schema:
        name = schema["$ref"].rpartition("/")[2]
        yield from _forms(document["components"]["schemas"][name], document)
    elif options := schema.get("anyOf") or schema.get("oneOf"):
        for option in options:
            yield from _forms(option, document)
    else:
        yield schema


def _type_fits(old, new):
    types = old.get("type"), new.get("type")
    return types[1] in (None, types[0]) or types == ("integer", "number")


def _values(schema):
    return [schema["const"]] if "const" in schema else schema.get("enum")


def _bound(schema, names, sign):
    """Return the tightest bound as a pair that sorts from loose to tight."""
    stated = [(sign * schema[name], "exclusive" in name) for name in names if name in schema]
    return max(stated, default=(-inf, False))


def _narrowings(old, new):
    for names, sign, side in ((_LOWER, 1, "lower"), (_UPPER, -1, "upper")):
        if _bound(new, names, sign) > _bound(old, names, sign):
            yield f"has a tighter {side} bound"
    for name in ("pattern", "format"):
        if new.get(name) not in (None, old.get(name)):
            yield f"has another {name}"
    if (allowed := _values(new)) is not None:
        yield from (f"cannot be {each}" for each in _values(old) or ["any"] if each not in allowed)
