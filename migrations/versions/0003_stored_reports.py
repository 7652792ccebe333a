"""A large feeder's report is made with its result, and stored."""

import sqlalchemy as sa
from alembic import op

revision = "0003"
down_revision = "0002"


def upgrade() -> None:
    op.add_column("intervals", sa.Column("report_part", sa.LargeBinary))
    op.add_column("job_documents", sa.Column("report", sa.LargeBinary))
    op.add_column("job_documents", sa.Column("report_policy", sa.Text))
