from ipaddress import ip_network

import pytest

from gateway.model import Cause, Result, Sender, WritePolicy
from tests.core.test_router import Hands, write

pytestmark = pytest.mark.looptime

OPERATOR = Sender("operator")
FOR_USERS = WritePolicy(writes=True)
FOR_CLIENTS = WritePolicy(writes=True, needs_operator=False, clients=(ip_network("10.1.0.0/24"), "serial"))


@pytest.mark.parametrize(
    ("policy", "sender", "objection"),
    [
        (FOR_USERS, OPERATOR, None),
        (FOR_USERS, Sender("engineer"), None),
        (FOR_USERS, Sender("viewer"), "not an operator"),
        (FOR_USERS, Sender(), "not an operator"),
        (WritePolicy(writes=False), OPERATOR, "writes: true"),
        (WritePolicy(writes=False, needs_operator=False), Sender(), "writes: true"),
        (WritePolicy(writes=True, needs_operator=False), Sender(), None),
        (FOR_CLIENTS, Sender(address="10.1.0.7"), None),
        (FOR_CLIENTS, Sender(address="::ffff:10.1.0.7"), None),
        (FOR_CLIENTS, Sender(address="serial"), None),
        (FOR_CLIENTS, Sender(address="10.2.0.7"), "10.2.0.7 is not in `write_from`"),
        (FOR_CLIENTS, Sender(address="::1"), "write_from"),
        (FOR_CLIENTS, OPERATOR, "write_from"),
        (WritePolicy(writes=True, clients=()), Sender("operator", "10.1.0.7"), "write_from"),
    ],
)
async def test_only_an_allowed_sender_reaches_the_device_and_every_answer_is_audited(plant, policy, sender, objection):
    hands, gate = Hands(plant), plant.gate(policy)
    result = await gate.submit(write(), sender)
    assert plant.seen.of(Result) == [result]
    assert gate.may_write(sender) == bool(hands.acted) == (objection is None)
    if objection:
        assert (result.outcome, result.cause) == ("refused", Cause.FORBIDDEN)
        assert objection in result.reason


async def test_a_check_sends_nothing_and_audits_only_refusals(plant):
    hands, gate = Hands(plant), plant.gate(FOR_USERS)
    assert gate.check(write(), OPERATOR) is None
    assert gate.check(write(101), Sender()).cause is Cause.FORBIDDEN
    assert gate.check(write(101), OPERATOR).cause is Cause.OUT_OF_RANGE
    assert gate.check(write(tag="level"), OPERATOR).cause is Cause.NOT_WRITABLE
    assert (hands.acted, len(plant.seen.of(Result))) == ([], 3)
