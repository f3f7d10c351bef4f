"""The speed benchmarks do the work that they time. Their figures are not asserted."""

from ryu_bft.lab.bench import size


def test_the_size_benchmark_serves_reservations_on_both_networks(monkeypatch):
    monkeypatch.setattr(size, "_ROUNDS", 1)
    monkeypatch.setattr(size, "_REQUESTS_PER_ROUND", 3)
    monkeypatch.setattr(size, "settle_heap", lambda: None)
    [row] = size.run((20,), ("linear:2", "ring:4"))
    assert row["standing"] == 20
    assert min(row["cpu_ms_at_2_switches"], row["cpu_ms_at_4_switches"]) > 0
