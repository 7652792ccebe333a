"""What every JSON document shares: its base class, its faults and their wording."""
