"""Which requests leave a node as it is. A request that is not known here counts as a change."""

from gateway.protocols.bsap.codes import Function
from gateway.protocols.bsap.frames import Message
from gateway.protocols.bsap.logs.audit_records import Layout
from gateway.protocols.bsap.maintenance import inquiries
from gateway.protocols.bsap.maintenance.gfc import ReadClock
from gateway.protocols.bsap.maintenance.memory import ReadIo, ReadMemory
from gateway.protocols.bsap.rdb.extended import ExtendedRequest, Xfc
from gateway.protocols.bsap.rdb.reads import READS
from gateway.protocols.bsap.rdb.security import GET_KEY, VALIDATE

_ARRAY_READS = (0x10, 0x14, 0x18)
_RDB_READS = frozenset((*READS, *_ARRAY_READS, ReadIo.FUNCTION, ReadMemory.FUNCTION))
_AUDIT_READS = frozenset((ExtendedRequest.FUNCTION, Xfc.AUDIT, layout) for layout in Layout)
_DELETE_COUNT = slice(5, 6)
_INQUIRIES = (
    *(inquiries.GROUP, inquiries.PORT, inquiries.BUFFERS, inquiries.CRASHES, inquiries.PORT_SUMMARY),
    *(inquiries.REGISTERS, *inquiries.IP_STACK.values(), inquiries.VERSION, inquiries.CUSTOM_PROM),
    *(inquiries.ROUTING, inquiries.BOARDS, inquiries.ITEMS),
)
_EXTENDED_READS = frozenset(
    (ExtendedRequest.FUNCTION, function, subfunction)
    for function, subfunctions in (
        (Xfc.SECURITY, (VALIDATE, GET_KEY)),
        (Xfc.ARCHIVE, range(1, 8)),  # The directory; then definitions, pointers and records, by number and by name.
        (Xfc.ARRAY, (0, 1)),
        (Xfc.AUDIT, range(9, 13)),  # Selective reads.
        *((inquiry.function, (inquiry.subfunction,)) for inquiry in _INQUIRIES),
    )
    for subfunction in subfunctions
)


def is_read_only(message: Message) -> bool:
    data = message.data
    if message.function == Function.RDB_EXTENSIONS:
        return data == ReadClock().encode()
    if message.function != Function.RDB or not data:
        return False
    if tuple(data[:3]) in _AUDIT_READS:
        return not deletes_audit_records(message)
    return data[0] in _RDB_READS or tuple(data[:3]) in _EXTENDED_READS


def deletes_audit_records(message: Message) -> bool:
    is_audit_read = message.function == Function.RDB and tuple(message.data[:3]) in _AUDIT_READS
    return is_audit_read and message.data[_DELETE_COUNT] != b"\0"


def is_sign_on(message: Message) -> bool:
    return message.function == Function.RDB and message.data[:2] == bytes((ExtendedRequest.FUNCTION, Xfc.SECURITY))
