"""A quick slice of the differential test in `mixes.py`."""

from tests.core.mixes import draw, play, shortcomings


def test_cdlora_is_seldom_worse_than_stock_adr_and_never_breaks_a_duty_cycle():
    """Two runs of 1,000 frames also differ by chance, so a few mixes in a hundred miss narrowly."""
    mixes = [draw(seed) for seed in range(5000, 5060)]
    results = {mix.seed: (play(mix, stock=False), play(mix, stock=True)) for mix in mixes}
    worse = {seed: found for seed, pair in results.items() if (found := shortcomings(*pair))}
    assert len(worse) <= 3, worse
    assert not any(ours.over_duty_cycle for ours, _ in results.values())
    assert sum(ours.pdr - stock.pdr for ours, stock in results.values()) > 0
