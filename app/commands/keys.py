"""`voltreserve keys`."""

import argparse
import sys
from datetime import UTC, datetime

from app.commands.storage import open_database, settings_for
from app.settings import Settings
from app.setup_error import SetupError
from app.store import keys
from app.store.database import Database
from app.store.schema import migrate, schema_revision
from app.store.tables import SCHEMA_REVISION

_LONGEST_TENANT = 100


def run(args: argparse.Namespace) -> int:
    settings = settings_for(args, needs_broker=False)
    with open_database(settings) as database:
        if not settings.deployed:
            migrate(database)
        elif schema_revision(database) != SCHEMA_REVISION:
            raise SetupError(
                "The database is not at the current schema: run `voltreserve migrate`."
            )
        if args.action == "create":
            _create(database, args.tenant, settings)
        elif args.action == "list":
            _list(database)
        else:
            _revoke(database, args.key)
    return 0


def _create(database: Database, tenant: str, settings: Settings) -> None:
    if not (
        0 < len(tenant) <= _LONGEST_TENANT and tenant.isprintable() and tenant == tenant.strip()
    ):
        raise SetupError(
            f"A tenant's name is 1 to {_LONGEST_TENANT} printable characters, "
            "with no space at either end."
        )
    if not settings.deployed and not keys.has_keys(database):
        print(
            f"From now on a server on {settings.data_dir} needs a key on every request. "
            f"What it holds so far belongs to the tenant `{keys.LOCAL_TENANT}`.",
            file=sys.stderr,
        )
    print(keys.create_key(database, tenant))


def _list(database: Database) -> None:
    print(f"{'ID':8}  {'CREATED':20}  {'STATE':7}  TENANT")
    for key in keys.list_keys(database):
        created = datetime.fromtimestamp(key.created_s, UTC)
        state = "active" if key.revoked_s is None else "revoked"
        print(f"{key.id}  {created:%Y-%m-%dT%H:%M:%SZ}  {state:7}  {key.tenant}")


def _revoke(database: Database, key_or_id: str) -> None:
    key = keys.revoke_key(database, key_or_id.strip())
    if key is None:
        raise SetupError("There is no such key. `voltreserve keys list` shows the ids.")
    print(f"The key {key.id} of {key.tenant} is revoked.")
