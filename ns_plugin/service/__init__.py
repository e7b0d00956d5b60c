"""The running service: sources, the core, the store and the writer, joined up."""
