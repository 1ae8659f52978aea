import asyncio
import json
from contextlib import suppress

import pytest
from asyncua import ua
from asyncua.ua.ua_binary import struct_from_binary

from gateway.core.command_handler import Failed, LineError, Refused
from gateway.model import Outcome, Result, TagType
from gateway.north.opcua.server.commands import MAX_WAITING_REFUSALS
from tests.rig.machine import until
from tests.rig.opcua import PASSWORD, Heard, node_id, tag

pytestmark = pytest.mark.asyncio(loop_scope="session")

Kind = ua.VariantType


async def write(client, feed, *items):
    """The name of each item's status."""
    values = [ua.WriteValue(node_id(f"{feed.name}/{name}"), 13, None, ua.DataValue(value)) for name, value in items]
    return [status.name for status in await client.uaclient.write(ua.WriteParameters(values))]


def audit(server, feed):
    return [result for result in server.plant.seen.of(Result) if result.device == feed.name]


async def test_each_item_of_a_write_gets_its_own_true_status(server, operator):
    async def refuse(attempt):
        raise Refused("the signal is inhibited")

    async def fail(attempt):
        raise Failed("the select was not taken")

    async def lose_the_reply(attempt):
        attempt.begin()
        raise LineError("no reply")

    names = ("level", "inhibited", "failing", "lost")
    feed = server.attach(*(tag(name, writable=True, min=0, max=100) for name in names), tag("flow"))
    feed.hands.effect = {"inhibited": refuse, "failing": fail, "lost": lose_the_reply}
    await server.settle(operator)
    expected = [
        ("level", 55.0, "Good"),
        ("level", ua.Variant(7, Kind.Int16), "Good"),
        ("level", ua.Variant(0.1, Kind.Float), "Good"),
        ("level", 101.0, "BadOutOfRange"),
        ("level", float("nan"), "BadOutOfRange"),
        ("level", "55", "BadTypeMismatch"),
        ("level", [1.0], "BadTypeMismatch"),
        ("level", None, "BadTypeMismatch"),
        ("flow", 1.0, "BadNotWritable"),
        ("absent", 1.0, "BadNodeIdUnknown"),
        ("inhibited", 1.0, "BadRequestNotAllowed"),
        ("failing", 1.0, "BadDeviceFailure"),
        ("lost", 1.0, "Uncertain"),
    ]
    assert await write(operator, feed, *(item[:2] for item in expected)) == [item[2] for item in expected]
    assert feed.hands.asked[:3] == [("level", 55.0), ("level", 7.0), ("level", 0.1)]
    assert {result.who for result in audit(server, feed)} == {"opcua:olga"}


async def test_a_client_that_asks_for_diagnostics_gets_the_reason_in_words(server, operator):
    feed = server.attach(tag("level", writable=True, max=100))
    await server.settle(operator)
    request = ua.WriteRequest()
    request.RequestHeader.ReturnDiagnostics = 0x3FF
    request.Parameters.NodesToWrite = [ua.WriteValue(node_id(f"{feed.name}/level"), 13, None, ua.DataValue(101.0))]
    response = struct_from_binary(ua.WriteResponse, await operator.uaclient.protocol.send_request(request))
    assert response.DiagnosticInfos[0].AdditionalInfo == "101.0 is above the maximum of 100"


async def test_a_write_does_not_change_the_value_until_the_device_reports_it(server, operator):
    feed = server.attach(tag("level", writable=True))
    feed.publish([("level", 1.0)])
    await server.settle(operator)
    assert await write(operator, feed, ("level", 2.0)) == ["Good"]
    assert await operator.get_node(node_id(f"{feed.name}/level")).read_value() == 1.0


async def test_a_write_to_a_dead_device_is_refused_at_once(server, operator):
    feed = server.attach(tag("level", writable=True))
    feed.set_status(False, "no reply")
    await server.settle(operator)
    assert await write(operator, feed, ("level", 2.0)) == ["BadNoCommunication"]


async def test_an_engineer_writes_as_an_operator_does(server):
    feed = server.attach(tag("level", writable=True))
    async with server.client("erin") as client:
        await server.settle(client)
        assert await write(client, feed, ("level", 1.0)) == ["Good"]


@pytest.mark.parametrize(("user", "who"), [(None, "opcua:anonymous@127.0.0.1"), ("vic", "opcua:vic")])
async def test_anonymous_clients_and_viewers_cannot_write_or_call_and_are_audited(server, operator, user, who):
    feed = server.attach(tag("level", writable=True))
    async with server.client(user) as client:
        await server.settle(client)
        assert await write(client, feed, ("level", 1.0)) == ["BadUserAccessDenied"]
        with pytest.raises(ua.uaerrors.BadUserAccessDenied):
            await client.get_node(node_id(feed.name)).call_method("3:collect", "hourly")
        levels = [
            await each.get_node(node_id(f"{feed.name}/level")).get_user_access_level() for each in (client, operator)
        ]
    assert [ua.AccessLevel.CurrentWrite in level for level in levels] == [False, True]
    assert feed.hands.asked == []
    assert [(result.who, result.outcome) for result in audit(server, feed)] == [(who, Outcome.REFUSED)] * 2


async def test_a_write_is_judged_by_who_sent_it_even_if_the_session_signs_in_meanwhile(server):
    feed = server.attach(tag("level", writable=True))
    async with server.client() as client:
        await server.settle(client)
        writing = asyncio.create_task(write(client, feed, *[("level", 1.0)] * 200))
        await until(lambda: audit(server, feed))
        await client.activate_session("olga", PASSWORD)
        assert set(await writing) == {"BadUserAccessDenied"}
    assert feed.hands.asked == []


async def test_refusals_that_wait_for_the_audit_log_are_bounded_and_hold_up_no_operator(
    server, client, operator, caplog
):
    feed = server.attach(tag("level", writable=True))
    await server.settle(client)
    flood = asyncio.gather(*(write(client, feed, *[("level", 1.0)] * 500) for _ in range(8)))
    await until(lambda: "more commands are being refused than can be audited" in caplog.text)
    assert await write(operator, feed, ("level", 2.0)) == ["Good"]
    assert {status for statuses in await flood for status in statuses} == {"BadUserAccessDenied"}
    assert MAX_WAITING_REFUSALS < len(audit(server, feed)) < 8 * 500
    assert feed.hands.asked == [("level", 2.0)]


async def test_not_even_an_operator_can_change_the_address_space(operator):
    with pytest.raises(ua.uaerrors.BadServiceUnsupported):
        await operator.nodes.objects.add_folder(2, "mine")
    with pytest.raises(ua.uaerrors.BadNotWritable):
        await operator.nodes.namespace_array.write_value(["mine"])


async def test_a_subscription_carries_on_while_a_write_waits_for_its_device(server, operator):
    feed = server.attach(tag("valve", writable=True), tag("flow"))
    answered = asyncio.Event()
    feed.hands.effect["valve"] = lambda attempt: answered.wait()
    await server.settle(operator)
    heard = Heard()
    subscription = await operator.create_subscription(20, heard)
    await subscription.subscribe_data_change(operator.get_node(node_id(f"{feed.name}/flow")))
    writing = asyncio.create_task(write(operator, feed, ("valve", 1.0)))
    await until(lambda: feed.hands.asked)
    for value in (1.0, 2.0, 3.0):
        feed.publish([("flow", value)])
        await until(lambda value=value: value in heard.values)
    assert not writing.done()
    answered.set()
    assert await writing == ["Good"]


async def test_a_write_whose_client_has_given_up_does_not_act(server, operator):
    async def wait_for_the_line(attempt):
        await asyncio.sleep(0.3)
        attempt.begin()

    feed = server.attach(tag("valve", writable=True))
    feed.hands.effect["valve"] = wait_for_the_line
    await server.settle(operator)
    request = ua.WriteRequest()
    request.Parameters.NodesToWrite = [ua.WriteValue(node_id(f"{feed.name}/valve"), 13, None, ua.DataValue(1.0))]
    with suppress(TimeoutError):  # The timeout is also sent as the request's hint.
        await operator.uaclient.protocol.send_request(request, timeout=0.1)
    (result,) = await until(lambda: audit(server, feed))
    assert (result.outcome, result.reason) == (Outcome.REFUSED, "the command has expired")


async def test_an_action_is_a_method_with_its_arguments_and_what_it_gave_back(server, operator):
    feed = server.attach(tag("t", TagType.INT))
    await server.settle(operator)
    device = operator.get_node(node_id(feed.name))
    arguments = await (await device.get_child(["3:collect", "InputArguments"])).read_value()
    assert [(each.Name, each.DataType.Identifier) for each in arguments] == [("log", 12), ("count", 8)]
    assert json.loads(await device.call_method("3:collect", "hourly", 5)) == {"records": 3}
    await device.call_method("3:collect", "daily", None)
    assert feed.hands.asked == [("collect", {"log": "hourly", "count": 5}), ("collect", {"log": "daily"})]
    with pytest.raises(ua.uaerrors.BadArgumentsMissing):
        await device.call_method("3:collect")
    with pytest.raises(ua.uaerrors.BadTypeMismatch):
        await device.call_method("3:collect", 1)
