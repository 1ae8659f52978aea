"""A virtual appliance in QEMU, under software emulation.

It has no network card. Commands, and connections between its loopback and ours, go through ssh on a virtio port.
"""

import asyncio
import json
import shlex
import subprocess
from contextlib import suppress

from tests.lab.debian import run
from tests.lab.disks import CLONE
from tests.lab.manual import commands
from tests.rig.machine import free_port, until

TIMEOUT = 900
"""Emulation is some twenty times slower than the machine, which may be busy too."""
KERNEL_OPTIONS = (
    "root=/dev/vda rootfstype=ext4 rw quiet no_timer_check tsc=reliable "
    "mitigations=off cryptomgr.notests audit=0 init_on_alloc=0 initcall_blacklist=tracer_init_tracefs,trace_eval_init"
)
"""The second line saves time."""
UART = "/dev/ttyS1"
ADAPTER = "/dev/serial/by-id/usb-QEMU_QEMU_USB_SERIAL_LAB-if00-port0"


class Guest:
    """Its writes go to an overlay in `folder`, which lasts from one boot to the next.

    `uart` and `adapter` are the TCP ports of simulated lines, as `tcp://127.0.0.1:PORT`. `inward` are ports of the
    guest's loopback that we reach under the same numbers, and `outward` are ports of ours that the guest reaches so.
    """

    def __init__(self, disk, folder, *, uart=None, adapter=None, inward=(), outward=()):
        self._disk, self._folder = disk, folder
        self._cables = {name: url for name, url in (("uart", uart), ("adapter", adapter)) if url}
        self._tunnels = [
            f"-{way}127.0.0.1:{port}:127.0.0.1:{port}"
            for way, ports in (("L", inward), ("R", outward))
            for port in ports
        ]
        self._is_plugged = adapter is not None
        self._processes = []
        self._control = folder / "ssh"
        run("qemu-img", "create", "-qf", "qcow2", "-F", "raw", "-b", disk.folder / "disk.raw", folder / "disk.qcow2")

    async def __aenter__(self):
        return self

    async def __aexit__(self, kind, *error):
        try:
            if kind and self._is_on:
                with suppress(AssertionError, TimeoutError):
                    print(await self.run("journalctl --no-pager --lines 80", timeout=60))
        finally:
            await self.cut_power()
            if not kind:
                (self._folder / "disk.qcow2").unlink()

    async def boot(self, *options):
        """`options` are QEMU's. Returns once commands can be run."""
        port = free_port()
        self._control.unlink(missing_ok=True)
        master = "-M", "-N", "-p", port, "-i", self._disk.folder / "key", *self._tunnels
        settings = "ConnectionAttempts=60", "StrictHostKeyChecking=no", "UserKnownHostsFile=/dev/null", "BatchMode=yes"
        settings += "KexAlgorithms=curve25519-sha256", "ExitOnForwardFailure=yes"
        with (self._folder / "guest.log").open("a") as log:
            for command in ((*self._qemu(port), *options), self._ssh(*master, *(f"-o{each}" for each in settings))):
                streams = {"stdin": subprocess.DEVNULL, "stdout": log, "stderr": log}
                self._processes.append(await asyncio.create_subprocess_exec(*map(str, command), **streams))
        await until(lambda: self._control.exists() or not self._is_on, TIMEOUT, "the guest to boot")
        assert self._is_on, (self._folder / "guest.log").read_text()[-3000:]

    async def cut_power(self):
        """What the guest's kernel has not yet written to the disk is lost."""
        while self._processes:
            process = self._processes.pop(0)
            with suppress(ProcessLookupError):
                process.kill()
            await process.wait()

    async def attempt(self, script, stdin="", timeout=TIMEOUT):
        """Runs shell commands as root in the clone. Returns the status, and both outputs as one text."""
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
        command = *self._ssh("-oProxyCommand=false"), f"set -e; cd {CLONE}; {script}"
        process = await asyncio.create_subprocess_exec(*command, **pipes)
        try:
            output, _ = await asyncio.wait_for(process.communicate(stdin.encode()), timeout)
        finally:
            if process.returncode is None:
                process.kill()
        return process.returncode, output.decode().strip()

    async def run(self, script, stdin="", timeout=TIMEOUT):
        status, output = await self.attempt(script, stdin, timeout)
        assert status == 0, f"`{script}` ended with status {status}:\n{output}"
        return output

    async def follow(self, heading):
        """Runs the commands that docs/deployment.md has under this heading."""
        return await self.run("\n".join(commands(heading)), timeout=3 * TIMEOUT)

    async def unit_property(self, name):
        return await self.run(f"systemctl show --value --property {name} oldwire")

    async def write(self, path, text):
        await self.run(f"install -D --mode 0644 /dev/stdin {shlex.quote(path)}", text)

    async def pull_adapter(self):
        """It stays out at the next boot too."""
        await self._monitor("device_del", id="ftdi")
        self._is_plugged = False

    async def plug_adapter(self):
        await self._monitor("device_add", driver="usb-serial", id="ftdi", chardev="adapter", serial="LAB")
        self._is_plugged = True

    @property
    def _is_on(self):
        return bool(self._processes) and all(process.returncode is None for process in self._processes)

    def _ssh(self, *options):
        return "ssh", "-F", "none", "-S", self._control, *options, "root@127.0.0.1"

    def _qemu(self, ssh_port):
        architecture, files = self._disk
        command = [f"qemu-system-{architecture.processor}", *architecture.board, "-accel", "tcg", "-m", "1024"]
        command += ["-nodefaults", "-display", "none", "-nic", "none", "-no-reboot", "-serial", "stdio"]
        command += ["-kernel", files / "vmlinuz", "-initrd", files / "initrd.img"]
        command += ["-append", f"{KERNEL_OPTIONS} console={architecture.console}"]
        # With `unsafe`, a flush ends in this machine's page cache. That is enough, as only the guest loses power.
        command += ["-drive", f"file={self._folder / 'disk.qcow2'},if=virtio,cache=unsafe", "-device", "virtio-rng-pci"]
        command += ["-qmp", f"unix:{self._folder / 'qmp'},server=on,wait=off"]
        command += ["-chardev", f"socket,id=ssh,host=127.0.0.1,port={ssh_port},server=on,nodelay=on"]
        command += ["-device", "virtio-serial-pci,max_ports=2", "-device", "virtserialport,chardev=ssh"]
        for name, url in self._cables.items():
            command += ["-chardev", f"socket,id={name},host=127.0.0.1,port={url.rpartition(':')[2]},nodelay=on"]
        if "uart" in self._cables:
            command += ["-serial", "chardev:uart"]
        if "adapter" in self._cables:
            command += ["-device", "qemu-xhci"]
        if self._is_plugged:
            command += ["-device", "usb-serial,id=ftdi,chardev=adapter,serial=LAB"]
        return command

    async def _monitor(self, name, **arguments):
        reader, writer = await asyncio.open_unix_connection(self._folder / "qmp")
        try:
            for request in ({"execute": "qmp_capabilities"}, {"execute": name, "arguments": arguments}):
                writer.write(json.dumps(request).encode())
                while "return" not in (reply := json.loads(await reader.readline())):
                    assert "error" not in reply, reply
        finally:
            writer.close()
