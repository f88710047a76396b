from dyadkey.service.staleness import Staleness


def after_keys_at(times, gaps=()):
    staleness = Staleness(0, 0, list(gaps))
    for number, now in enumerate(times, 1):
        staleness.observe(now, number, wanted=True)
    return staleness


def test_a_fast_source_is_stale_after_ten_minutes_or_as_set():
    staleness = after_keys_at(range(1000))
    assert staleness.overdue(999 + 600, None) is None
    assert staleness.overdue(999 + 601, None) == 600
    assert staleness.overdue(999 + 6, 5) == 5


def test_a_slow_source_gets_ten_usual_gaps_even_in_bursts_and_after_a_restart():
    staleness = after_keys_at(3600 * hour + second for hour in range(1, 6) for second in range(11))
    assert staleness.overdue(5 * 3600 + 35_000, None) is None
    assert staleness.overdue(5 * 3600 + 37_000, None) == 35_900
    assert Staleness(0, 35_000, staleness.gaps).overdue(0, None) is None
    assert Staleness(0, 37_000, staleness.gaps).overdue(0, None)


def test_one_outage_is_not_the_usual_gap():
    assert after_keys_at([*range(300), 90_000]).overdue(91_000, None) == 600


def test_time_counts_only_while_keys_are_wanted():
    staleness = after_keys_at([1])
    staleness.observe(5000, 1, wanted=False)
    assert staleness.overdue(5500, None) is None and staleness.overdue(5700, None)
