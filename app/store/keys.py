"""API keys, and the browser sign-ins made with them. Only their digests are stored."""

import hashlib
import re
import secrets
from collections.abc import Sequence

from sqlalchemy import bindparam, delete, func, insert, or_, select, update

from app.store.database import Database, Now
from app.store.items import Record
from app.store.tables import api_keys, sign_ins

# Owns whatever is stored while the embedded mode has no keys.
LOCAL_TENANT = "local"
SIGN_IN_S = 12 * 3600

_VALID = api_keys.c.revoked_s.is_(None)
_KEY = select(api_keys).where(api_keys.c.digest == bindparam("digest"), _VALID)


def _digest(secret: str) -> str:
    # With 256 random bits there is nothing to guess, so a slow hash would add nothing.
    return hashlib.sha256(secret.encode(errors="replace")).hexdigest()


def create_key(database: Database, tenant: str, *, read_only: bool = False) -> str:
    key_id = secrets.token_hex(4)
    key = f"vr_{key_id}_{secrets.token_hex(32)}"
    with database.writing() as connection:
        connection.execute(
            insert(api_keys).values(
                id=key_id, tenant=tenant, digest=_digest(key), created_s=Now(), read_only=read_only
            )
        )
    return key


def list_keys(database: Database) -> Sequence[Record]:
    with database.reading() as connection:
        return connection.execute(select(api_keys).order_by(api_keys.c.created_s)).all()


def revoke_key(database: Database, key_or_id: str) -> Record | None:
    """Revoke a key and return it, or None if there is no such key."""
    key_id = key_or_id if re.fullmatch("[0-9a-f]{8}", key_or_id) else ""
    chosen = or_(api_keys.c.id == key_id, api_keys.c.digest == _digest(key_or_id))
    with database.writing() as connection:
        connection.execute(
            update(api_keys)
            .where(chosen)
            .values(revoked_s=func.coalesce(api_keys.c.revoked_s, Now()))
        )
        return connection.execute(select(api_keys).where(chosen)).first()


def has_keys(database: Database) -> bool:
    """Revoked keys count, so that revoking the last one does not open the service to all."""
    with database.reading() as connection:
        return connection.scalar(select(api_keys.c.id).limit(1)) is not None


def find_key(database: Database, key: str) -> Record | None:
    """Return a key's row, if it is valid."""
    with database.reading() as connection:
        return connection.execute(_KEY, {"digest": _digest(key)}).first()


def sign_in(database: Database, key: str) -> str | None:
    """Return a token for a browser to keep in place of the key, if the key is valid."""
    token = secrets.token_hex(32)
    with database.writing() as connection:
        key_id = connection.scalar(
            select(api_keys.c.id).where(api_keys.c.digest == _digest(key), _VALID)
        )
        if key_id is None:
            return None
        connection.execute(delete(sign_ins).where(sign_ins.c.expires_s < Now()))
        connection.execute(
            insert(sign_ins).values(
                digest=_digest(token), key_id=key_id, expires_s=Now() + SIGN_IN_S
            )
        )
    return token


def sign_out(database: Database, token: str) -> None:
    with database.writing() as connection:
        connection.execute(delete(sign_ins).where(sign_ins.c.digest == _digest(token)))


def tenant_of_sign_in(database: Database, token: str) -> str | None:
    query = (
        select(api_keys.c.tenant)
        .join(sign_ins)
        .where(sign_ins.c.digest == _digest(token), sign_ins.c.expires_s > Now(), _VALID)
    )
    with database.reading() as connection:
        tenant: str | None = connection.scalar(query)
        return tenant
