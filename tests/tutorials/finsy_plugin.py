"""A pytest plugin, for finsy's own tests of its examples. It runs in finsy's Python, not ours.

Those tests expect finsy's container, and give a controller a fixed quarter of a second or so to
get ready. Here they get a Mininet without a container, and each such pause lasts until the
controllers and switches have nothing more to do. So does a command at Mininet's prompt, or a test
might end a controller that has yet to act on the last packet. No assertion is changed.
"""

import asyncio
import os
import types
from pathlib import Path

import pytest
from finsy.test import demonet

demonet._IMAGE_P4SWITCH_PY = Path(os.environ["QROUTE_FINSY_SWITCHES"])
_QUIET_S, _MOST_TICKS, _MOST_LOOKS = 0.4, 4, 300


def _activity():
    """Whether a thread of another process wants a core, and the clock ticks that all have had."""
    is_busy, ticks = False, 0
    for stat in Path("/proc").glob("[0-9]*/task/*/stat"):
        try:
            fields = stat.read_text().rpartition(")")[2].split()
        except OSError:
            continue
        if int(stat.parts[2]) != os.getpid():
            is_busy |= fields[0] in "RD"
            ticks += int(fields[11]) + int(fields[12])
    return is_busy, ticks


async def _settle(least_s):
    await asyncio.sleep(least_s)
    for _ in range(_MOST_LOOKS):
        was_busy, before = _activity()
        await asyncio.sleep(_QUIET_S)
        is_busy, after = _activity()
        if not (was_busy or is_busy) and after - before <= _MOST_TICKS:
            return


@pytest.fixture(autouse=True)
def _patient_pauses(request, monkeypatch):
    send = demonet.DemoNet.send

    async def send_and_settle(net, command, **options):
        said = await send(net, command, **options)
        await _settle(0)
        return said

    monkeypatch.setattr(demonet.DemoNet, "send", send_and_settle)
    monkeypatch.setattr(request.module, "asyncio", types.SimpleNamespace(sleep=_settle), False)
