"""`voltreserve keys`."""

import argparse
import sys
from datetime import UTC, datetime

from app.commands.storage import checked_tenant, current_database, settings_for
from app.settings import Settings
from app.setup_error import SetupError
from app.store import keys
from app.store.database import Database


def run(args: argparse.Namespace) -> int:
    settings = settings_for(args, needs_broker=False)
    with current_database(settings) as database:
        if args.action == "create":
            _create(database, checked_tenant(args.tenant), settings, args.read_only)
        elif args.action == "list":
            _list(database)
        else:
            _revoke(database, args.key)
    return 0


def _create(database: Database, tenant: str, settings: Settings, read_only: bool) -> None:
    if not settings.deployed and not keys.has_keys(database):
        print(
            f"From now on a server on {settings.data_dir} needs a key on every request. "
            f"What it holds so far belongs to the tenant `{keys.LOCAL_TENANT}`.",
            file=sys.stderr,
        )
    print(keys.create_key(database, tenant, read_only=read_only))


def _list(database: Database) -> None:
    print(f"{'ID':8}  {'CREATED':20}  {'STATE':9}  TENANT")
    for key in keys.list_keys(database):
        created = datetime.fromtimestamp(key.created_s, UTC)
        state = "revoked" if key.revoked_s else "read-only" if key.read_only else "active"
        print(f"{key.id}  {created:%Y-%m-%dT%H:%M:%SZ}  {state:9}  {key.tenant}")


def _revoke(database: Database, key_or_id: str) -> None:
    key = keys.revoke_key(database, key_or_id.strip())
    if key is None:
        raise SetupError("There is no such key. `voltreserve keys list` shows the ids.")
    print(f"The key {key.id} of {key.tenant} is revoked.")
