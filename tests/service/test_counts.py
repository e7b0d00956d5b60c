import pytest

from ns_plugin.core.events import Answer, Mac, Reception, Uplink
from ns_plugin.core.outcome import Outcome
from ns_plugin.service.counts import Counts, count

GROUP = "meters", "EU868", "centralized", "bayes"


@pytest.mark.parametrize(
    ("adr", "answer", "result"),
    [
        (True, Answer(), "accepted"),
        (True, Answer(power=False, dr=False), "refused"),
        (False, Answer(power=False, dr=False), "accepted"),
        (False, Answer(channels=False), "refused"),
    ],
)
def test_an_answer_is_counted_as_chirpstack_takes_it(adr, answer, result):
    counts, heard = Counts(), (Reception("g", -100, 5),)
    count(
        counts, GROUP, Uplink(1, 1, 5, 868_100_000, heard, 7, adr, mac=Mac(answer)), Outcome(received=1), None
    )
    assert [key[-1] for key in counts.flat() if key[0] == "link_adr_ans"] == [result]
