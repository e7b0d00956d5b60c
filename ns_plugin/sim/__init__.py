"""A seeded discrete-event simulator that drives the service's own core. See docs/judge/simulator.md."""
