"""Which channels are far weaker than the rest, for one device or at one gateway.

A lost frame's channel is unknown. But devices hop evenly, so the counts of what arrives tell, even where
interference leaves the levels of the survivors looking sound.
"""

from collections.abc import Collection
from math import sqrt

from ns_plugin.core.caasi import Survey

#: A channel is weak if it delivers under this share of what the better half does, or is this much lower.
WEAK_SHARE, WEAK_DB = 0.6, 6.0
#: The standard errors by which it must differ: to be called weak, and to stay so.
ERRORS_TO_ENTER, ERRORS_TO_STAY = 3.0, 1.5
#: The standard deviation of one reading that is assumed.
READING_DB = 3.0


def weak_channels(survey: Survey, weak_before: Collection[int] = ()) -> frozenset[int]:
    """Among the channels on which something was heard."""
    rows = survey.channels
    half = len(rows) // 2
    if not half:
        return frozenset()
    usual_count = sum(sorted([count for count, _ in rows.values()])[-half:]) / half
    busy = sorted([level_db for count, level_db in rows.values() if 2 * count >= usual_count])
    upper = busy[len(busy) // 2 :]
    usual_db = sum(upper) / len(upper)
    weak = []
    for hz, (count, level_db) in rows.items():
        errors = ERRORS_TO_STAY if hz in weak_before else ERRORS_TO_ENTER
        is_rare = count < WEAK_SHARE * usual_count and usual_count - count > errors * sqrt(usual_count)
        if is_rare or usual_db - level_db > WEAK_DB + (errors - 1.5) * READING_DB / sqrt(count):
            weak.append(hz)
    return frozenset(weak)
