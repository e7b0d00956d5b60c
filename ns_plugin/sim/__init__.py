"""A seeded discrete-event simulator that drives the service's own core. See docs/simulator.md."""
