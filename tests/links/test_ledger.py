import pytest

from cradio.links.ledger import Ledger, Totals
from cradio.slot.links import Ack, AckError


@pytest.fixture
def ledger():
    made = Ledger(2)
    for slot in range(1, 2001):
        if slot != 1500:
            made.granted(slot, 0, slot % 7)
    return made


def test_an_acknowledgement_counts_once_for_the_channel_that_its_slot_had(ledger):
    assert ledger.settle(2000, 0, Ack(1000, 10, 9, 900)) == 1000 % 7
    assert ledger.settle(2000, 0, Ack(2000, 5, 0)) == 2000 % 7
    assert ledger.settle(2000, 0, Ack(1500, 0, 0)) is None
    with pytest.raises(AckError, match="has had its"):
        ledger.settle(2000, 0, Ack(1000, 10, 9, 900))
    assert ledger.totals == [Totals(15, 9, 900), Totals(0, 0, None)]


@pytest.mark.parametrize(
    ("link", "ack", "reason"),
    [
        (0, Ack(998, 1, 1), "late"),
        (0, Ack(2001, 1, 1), "unasked"),
        (0, Ack(1500, 1, 1), "unasked"),
        (1, Ack(1999, 1, 1), "unasked"),
        (0, Ack(1999, 1, 2), "impossible"),
        (0, Ack(1999, 1, -1), "impossible"),
        (0, Ack(1999, 1, 0, 100), "impossible"),
        (0, Ack(1999, 10**15, 1), "impossible"),
    ],
)
def test_one_that_cannot_be_believed_changes_nothing(ledger, link, ack, reason):
    with pytest.raises(AckError) as caught:
        ledger.settle(2000, link, ack)
    assert caught.value.reason == reason
    assert ledger.totals == [Totals(), Totals()]
    assert ledger.settle(2000, 0, Ack(1999, 1, 1)) == 1999 % 7
