import asyncio

from gateway.service.notice_board import NoticeBoard
from gateway.service.port_notices import notice_for
from tests.rig.field import field


async def test_a_name_that_has_gone_to_another_adapter_no_longer_leads_to_the_line(tmp_path):
    link, first, second = tmp_path / "by-id", tmp_path / "ttyUSB0", tmp_path / "ttyUSB1"
    link.symlink_to(first)

    async def line_of(port):
        notice = await asyncio.to_thread(notice_for, str(port))
        return notice and notice.line

    async with field(tmp_path, port=str(link)) as site:
        board = NoticeBoard(site.plant)
        await board.update()
        try:
            assert [await line_of(port) for port in (link, first, second)] == ["feeders", "feeders", None]
            link.unlink()
            link.symlink_to(second)
            assert [await line_of(port) for port in (link, first)] == ["feeders", None]
            await board.update()
            assert await line_of(second) == "feeders"
        finally:
            await board.close()
