"""A northbound's only way to the command router."""

import asyncio

from gateway.core.router import ONE_DEVICE, Job, Router, Scope
from gateway.model import Cause, Command, Result, Sender, Write, WritePolicy


class CommandGate:
    """Applies one northbound's write policy. Every result, a refusal too, goes to the audit log."""

    def __init__(self, router: Router, policy: WritePolicy) -> None:
        self._router = router
        self._policy = policy

    def may_write(self, sender: Sender) -> bool:
        """For showing a client what it may do. `submit` checks this again."""
        return self._policy.allows(sender)

    def submit(
        self, command: Command, sender: Sender, job: Job | None = None, scope: Scope = ONE_DEVICE
    ) -> asyncio.Future[Result]:
        """Starts a command, or refuses it. Ignoring or cancelling the future does not stop the command.

        With a `job`, that is run in place of the device's handler, as for a request of another master.
        """
        if refusal := self._forbid(command, sender):
            answer: asyncio.Future[Result] = asyncio.get_running_loop().create_future()
            answer.set_result(refusal)
            return answer
        return self._router.submit(command, job, scope)

    def check(self, write: Write, sender: Sender) -> Result | None:
        """Refuses a write whose sender, tag or value is wrong, and sends nothing. None means that it passed.

        A request that writes several tags checks them all before it submits the first.
        """
        return self._forbid(write, sender) or self._router.check(write)

    def refuse(self, command: Command, reason: str, cause: Cause) -> Result:
        """Records a command that the northbound itself turns down, such as one that it cannot parse."""
        return self._router.refuse(command, reason, cause)

    def _forbid(self, command: Command, sender: Sender) -> Result | None:
        objection = self._policy.objection(sender)
        return self.refuse(command, objection, Cause.FORBIDDEN) if objection else None
