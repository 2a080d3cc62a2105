import os

import numpy as np
import pytest
from scipy import stats
from scipy.sparse.csgraph import connected_components

from fedopt.privacy import ring
from fedopt.privacy.masks import Keyring, Masks, common_draw, neighbours
from fedopt.transport.keys import public_key

ZEROS = ring.pack([0, 0], os.urandom)


def keyrings(count):
    keys = [os.urandom(32) for _ in range(count)]
    roster = [public_key(key) for key in keys]
    return [Keyring(key, roster, index) for index, key in enumerate(keys)]


@pytest.mark.parametrize("count", [2, 3, 17, 18, 40])
def test_masks_cancel_in_the_whole_sum_and_in_no_part_of_it(count):
    answers = [Masks(keys, b"run").apply(ZEROS, b"query") for keys in keyrings(count)]
    assert ring.combine(len(ZEROS), answers) == ZEROS
    for size in range(1, count):
        assert not ring.checks_out(ring.combine(len(ZEROS), answers[:size]))


def test_a_mask_belongs_to_one_run_and_one_query():
    keys = keyrings(3)[0]
    cases = [(b"run", b"query"), (b"other", b"query"), (b"run", b"other"), (b"run", b"query")]
    masks = [Masks(keys, run).apply(ZEROS, query) for run, query in cases]
    assert len(set(masks)) == 3
    assert masks[0] == masks[3]


@pytest.mark.parametrize("count", [18, 40, 200])
def test_fewer_than_sixteen_colluders_cannot_split_the_others(count):
    linked = np.zeros((count, count), bool)
    for index in range(count):
        linked[index, neighbours(index, count)] = True
    assert (linked == linked.T).all()
    assert (linked.sum(axis=1) == 16).all()
    chance = np.random.default_rng(0)
    for colluders in [
        neighbours(0, count)[1:],
        *(chance.permutation(count)[:15] for _ in range(20)),
    ]:
        honest = np.setdiff1d(range(count), colluders)
        assert connected_components(linked[np.ix_(honest, honest)])[0] == 1


def test_the_common_secret_depends_on_every_party_and_cannot_be_forged():
    parties, contexts = keyrings(3), [b"a", b"b", b"c"]

    def secrets(parts):
        sealed = [k.seal(part, c) for k, part, c in zip(parties, parts, contexts, strict=True)]
        inboxes = [b"".join(each[48 * i : 48 * i + 48] for each in sealed) for i in range(3)]
        return [k.common_secret(inbox, contexts) for k, inbox in zip(parties, inboxes, strict=True)]

    parts = [os.urandom(32) for _ in parties]
    [secret] = set(secrets(parts))
    for index in range(3):
        assert secrets([*parts[:index], bytes(32), *parts[index + 1 :]])[0] not in (secret, None)
    assert parties[0].common_secret(os.urandom(3 * 48), contexts) is None


def test_the_common_draw_is_uniform():
    draws, coins = zip(*(common_draw(b"secret", b"%d" % k) for k in range(4000)), strict=True)
    assert stats.kstest(draws, stats.uniform(-1, 2).cdf).pvalue > 1e-3
    assert stats.binomtest(sum(coins), len(coins)).pvalue > 1e-3
