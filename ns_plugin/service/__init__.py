"""The running service: it reads events, steps the core, stores the state and writes to ChirpStack."""
