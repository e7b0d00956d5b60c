"""Everything that speaks to ChirpStack: its API, its event streams and its ADR plugin."""
