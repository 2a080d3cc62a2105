from fedopt.support import batching


def test_quick_pieces_share_a_commit_and_slow_ones_that_end_together_do_not(monkeypatch):
    clock = iter([100, 100.001, 100.002, 100.003, 100.06, 3700, 3700.001, 3700.002])
    monkeypatch.setattr(batching, "time", type("Clock", (), {"monotonic": clock.__next__}))
    commits = batching.Batching()
    assert [commits.is_due() for _ in range(7)] == [True, False, False, True, True, True, True]
