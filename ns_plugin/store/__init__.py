"""State in Redis or Valkey."""
