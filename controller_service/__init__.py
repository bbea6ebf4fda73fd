"""The leader: what runs beside a real plant."""
