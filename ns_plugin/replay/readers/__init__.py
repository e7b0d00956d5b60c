"""One reader for each format of log.

Each has `matches(fields)`, which says whether a record is in its format, and `parse(fields)`, which
gives a `fields.LoggedEvent`, or None for a kind of event that teaches nothing, or raises `MalformedEvent`.
To add a format, write those two and list the module in `events.READERS`.
"""
