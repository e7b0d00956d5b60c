"""Frames find their events whatever is dropped, delayed, repeated or reordered, and whatever the clocks."""

import heapq
import random
from unittest import mock

from hypothesis import given, settings
from hypothesis import strategies as st

from ns_plugin.chirpstack.entries import UplinkFrame
from ns_plugin.core.events import Downlink, Join, Mac, Reception, Setting, Uplink
from ns_plugin.core.machine import step
from ns_plugin.core.network import Network
from ns_plugin.core.options import Options
from ns_plugin.core.regions import REGIONS
from ns_plugin.service import pairing, patience
from ns_plugin.store.codec import RECORDS, Record

START, UPLINKS, DAMAGED = 1.7e9, 40, 25
skews = st.sampled_from([0, 0.01, -0.01, 3, -3, 5000, -5000])


def logs(skew_s, first_f_cnt=0, period_s=60, rejoin_at=None):
    """Both logs as (number, entry). The number is also a frame's MAC size, and a downlink's gateway."""
    events, frames, dev_addr, f_cnt = [], [], "00000001", first_f_cnt
    for number in range(UPLINKS):
        time = START + period_s * number
        if number == rejoin_at:
            dev_addr, f_cnt = "00000002", 0
            events.append((number, Join(time - 0.5, dev_addr)))
        frames.append((number, UplinkFrame(time + skew_s, f_cnt & 0xFFFF, Mac(size=number), dev_addr)))
        heard = (Reception("gw", -100, 5),)
        events.append((number, Uplink(time + 0.002, f_cnt, 5, 868_100_000, heard, number, dev_addr=dev_addr)))
        if number % 3 == 0:
            frames.append((number, Downlink(time + skew_s + 0.2, str(number), 0.05, Setting(5, 1, 1))))
        f_cnt += 1
    return events, frames


class Consumer:
    """As the worker, with the record stored and read back after every entry."""

    def __init__(self, record=None):
        self.record, self.network = record or Record(), Network()
        #: Number -> the size in its frame, or None; and each downlink's number with the last uplink's.
        self.uplinks, self.downlinks, self.lost = {}, [], 0

    def take(self, entry):
        self.apply(pairing.pair(self.record, entry))

    def apply(self, events):
        for event in events:
            outcome = step(self.record.device, event, REGIONS["EU868"], Options(), self.network)
            self.lost += outcome.lost
            if isinstance(event, Uplink) and not outcome.duplicate:
                assert event.payload_size not in self.uplinks
                self.uplinks[event.payload_size] = event.mac and event.mac.size
            elif isinstance(event, Downlink) and not outcome.duplicate:
                self.downlinks.append((int(event.gateway), max(self.uplinks)))
        self.record = RECORDS.decode(RECORDS.encode(self.record))

    def read(self, events, frames, chance):
        """Either log may run far ahead of the other."""
        queues = [list(events), list(frames)]
        while queues := [queue for queue in queues if queue]:
            queue = chance.choice(queues)
            for _ in range(min(len(queue), chance.choice([1, 1, 3, 30]))):
                self.take(queue.pop(0)[1])
        for _ in range(UPLINKS):
            self.apply(pairing.stop_waiting(self.record))


def damage(log, chance, drop, swap):
    """Drop, repeat, replay and swap entries among the first `DAMAGED` uplinks."""
    kept = []
    for item in log:
        if item[0] >= DAMAGED or chance.random() >= drop:
            kept.append(item)
        if item[0] < DAMAGED and chance.random() < 0.1:
            kept += kept[-chance.randint(1, 10) :]
    for at in range(len(kept) - 1):
        if kept[at + 1][0] < DAMAGED and chance.random() < swap:
            kept[at : at + 2] = kept[at + 1], kept[at]
    return kept


def numbers(log, kind):
    return {number for number, entry in log if isinstance(entry, kind)}


@settings(max_examples=40)
@given(
    skews,
    st.sampled_from([0, 65_520]),
    st.sampled_from([1, 60]),
    st.none() | st.integers(1, 20),
    st.integers(),
)
def test_with_nothing_lost_every_half_and_every_downlink_finds_its_place(
    skew_s, first, period_s, rejoin, seed
):
    chance, consumer = random.Random(seed), Consumer()
    consumer.read(*(damage(log, chance, 0, 0) for log in logs(skew_s, first, period_s, rejoin)), chance)
    assert consumer.uplinks == {number: number for number in range(UPLINKS)}
    # A join does not wait for the last downlink of the session that it ends.
    placed = [pair for pair in consumer.downlinks if pair[0] + 1 != rejoin]
    assert placed == [(number, number) for number in range(0, UPLINKS, 3) if number + 1 != rejoin]


@settings(max_examples=100)
@given(
    skews,
    st.sampled_from([0, 0.1, 0.4]),
    st.sampled_from([0, 0.2]),
    st.none() | st.integers(1, 20),
    st.integers(),
)
def test_damage_never_gives_a_wrong_pair_and_ends_with_itself(skew_s, drop, swap, rejoin_at, seed):
    chance, consumer = random.Random(seed), Consumer()
    events, frames = (damage(log, chance, drop, swap) for log in logs(skew_s, rejoin_at=rejoin_at))
    consumer.read(events, frames, chance)
    assert all(size in (number, None) for number, size in consumer.uplinks.items())
    assert all(consumer.uplinks[number] == number for number in range(DAMAGED, UPLINKS))
    assert consumer.downlinks[-5:] == [(number, number) for number in range(27, UPLINKS, 3)]
    assert len(consumer.downlinks) == len(set(consumer.downlinks))
    for number, size in consumer.uplinks.items():
        assert (size is not None) == (number in numbers(frames, UplinkFrame))
    if not swap:
        assert consumer.uplinks.keys() == numbers(events, Uplink)


def test_a_frame_without_its_event_is_not_radio_loss():
    (events, frames), consumer = logs(0.01), Consumer()
    consumer.read([item for item in events if item[0] not in (5, 9, 10)], frames, random.Random(1))
    assert (consumer.lost, len(consumer.uplinks)) == (0, UPLINKS - 3)


def test_a_frame_log_whose_clock_goes_back_is_followed():
    (events, early), (_, late), consumer = logs(5000), logs(-5000), Consumer()
    for number, event in events:
        for entry in [entry for at, entry in (early if number < 20 else late) if at == number][:1]:
            consumer.take(entry)
        consumer.take(event)
    assert consumer.uplinks == {number: number for number in range(UPLINKS)}


def test_a_record_of_the_release_keeps_its_waiting_frame():
    events, frames = logs(0)
    consumer = Consumer(Record(frame=UplinkFrame(START, 0, Mac(size=0)), downlink=frames[1][1]))
    consumer.take(events[0][1])
    assert (consumer.uplinks, consumer.downlinks) == ({0: 0}, [(0, 0)])


def test_with_one_log_off_what_waits_is_bounded():
    consumer = Consumer()
    with mock.patch.object(pairing, "MAX_WAITING", 8):
        for _, event in logs(0)[0]:
            consumer.take(event)
    assert len(consumer.uplinks) == UPLINKS - 8


def test_our_own_stall_does_not_count_as_waiting():
    with mock.patch.object(patience.time, "monotonic", side_effect=[0, 600, 601, 602, 603, 604, 605]):
        waits = patience.Patience()
        waits.watch("a", START)
        assert [waits.tick(backlog=False) for _ in range(5)] == [[], [], [], [], ["a"]]
        assert waits.tick(backlog=True) == []


@settings(max_examples=60)
@given(skews, st.sampled_from([0, 0.1]), st.none() | st.integers(1, 20), st.integers())
def test_the_short_cut_leaves_the_same_record_as_the_queue(skew_s, drop, rejoin_at, seed):
    chance, quick, slow = random.Random(seed), Consumer(), Consumer()
    both = [damage(log, chance, drop, drop) for log in reversed(logs(skew_s, rejoin_at=rejoin_at))]
    for _, entry in heapq.merge(*both, key=lambda item: item[0]):
        quick.take(entry)
        slow.apply(
            pairing._queue(slow.record.device, slow.record.unpaired or pairing._begin(slow.record), entry)
        )
        assert quick.record == slow.record
