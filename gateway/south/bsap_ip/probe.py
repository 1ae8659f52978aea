"""Finding a ControlWave and its signals, with reads only."""

from functools import lru_cache

from gateway.protocols.bsap_ip.explain import Explainer
from gateway.protocols.bsap_ip.numbering import MasterNumbering
from gateway.south.bsap.rdb.browse import SignalBrowser, add_signals
from gateway.south.bsap_ip.driver import BsapIpDriver
from gateway.south.bsap_ip.node import Node, new_numbering
from gateway.south.bsap_ip.settings import NAME, DeviceKeys
from gateway.south.channel import Channel
from gateway.south.probing import Finding, Probe
from gateway.south.scheduler import Priority
from gateway.south.session import Session


@lru_cache
def _numbering(port: str) -> MasterNumbering:
    """One for all requests to a port, since an RTU drops a datagram that does not follow the last."""
    return new_numbering()


def _node(session: Session) -> Node:
    return Node(session, DeviceKeys(), _numbering(session.port.settings.port), Priority.COMMAND)


async def _identify(session: Session, address: int) -> Finding:
    async with session.turn(Priority.COMMAND) as exchange:
        await _node(session).ping(exchange)
    return Finding("a BSAP/IP RTU", "rtu")


async def _browse(channel: Channel, session: Session, finding: Finding) -> None:
    await add_signals(_node(session), finding, NAME)


def _running_browser(driver: BsapIpDriver, session: Session) -> SignalBrowser:
    return SignalBrowser(driver.node)


PROBE = Probe(
    identify=_identify,
    browse=_browse,
    browser=lambda session, address: SignalBrowser(_node(session)),
    running_browser=_running_browser,
    explainer=Explainer,
    min_timeout=0.5,  # The RTU in the capture sends its replies every 240 ms.
    native_udp=True,
    effects="The BSAP/IP RTU's signals are read. Its clock is left alone, and its alarms are not collected.",
)
