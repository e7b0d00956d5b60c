"""Everything that decides, with no I/O: an event goes in, new state and commands come out."""
