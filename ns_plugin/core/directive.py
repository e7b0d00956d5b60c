"""The service's instruction to the ADR plugin, carried in one device variable.

`chirpstack/plugin.js` obeys it inside ChirpStack. `Directive.answer` is the same rule for the
simulator; a property test holds the two together.
"""

from collections.abc import Iterable

from msgspec import Struct

from ns_plugin.core.events import Setting

VARIABLE = "cdlora"
#: A command that has found no uplink within this many frame counters is dropped.
COMMAND_SPAN = 16


class Directive(Struct, frozen=True, array_like=True, gc=False):
    """Send `setting` once, after the first uplink from `start` on; otherwise keep stock ADR away.

    Once only, because ChirpStack loads the variable before we hear of a refusal: a standing order
    would be repeated in reply to that very refusal, and two refusals end ADR for the session.
    """

    #: None only holds the device where it is.
    setting: Setting | None
    #: First frame counter of the lease. Below it, the device has restarted and stock ADR applies.
    since: int
    start: int
    #: Last frame counter of the lease.
    until: int
    #: End of the lease in seconds since the epoch, for devices that seldom send.
    expires: int

    def encode(self) -> str:
        return " ".join(
            map(str, ("v1", self.since, self.start, self.until, self.expires, *(self.setting or ())))
        )

    def answer(self, now: float, f_cnts: Iterable[int], f_cnt: int, current: Setting) -> Setting | None:
        """The answer to uplink `f_cnt`, given the counters in ChirpStack's history; None for stock ADR."""
        if not self.since <= f_cnt <= self.until or now > self.expires:
            return None
        if self.setting is None or not self.start <= f_cnt < self.start + COMMAND_SPAN:
            return current
        return current if any(self.start <= earlier < f_cnt for earlier in f_cnts) else self.setting
