"""cocotb's tests of the Verilog core, which test_core.py runs in the simulator."""

import itertools
import os
import random
from pathlib import Path

import cocotb
from cocotb.clock import Clock
from cocotb.triggers import ClockCycles
from cocotbext.axi import (
    AxiLiteBus,
    AxiLiteMaster,
    AxiResp,
    AxiStreamBus,
    AxiStreamSink,
    AxiStreamSource,
)

STATUS, BUSY, ENDED_EARLY = 0x10, 1, 2


def vectors(name):
    """The files of `jbqa core`, as lists of lines of numbers."""
    folder = Path(os.environ["VECTORS"]) / name
    texts = ((folder / f"{n}.hex").read_text() for n in ("registers", "input", "expected"))
    writes, sent, expected = ([int(word, 16) for word in text.split()] for text in texts)
    return list(zip(writes[::2], writes[1::2], strict=True)), sent, expected


class Host:
    def __init__(self, core):
        self.core, ports = core, (core.aclk, core.aresetn, False)
        Clock(core.aclk, 10, "ns").start()
        self.bus = AxiLiteMaster(AxiLiteBus.from_prefix(core, "s_axil"), *ports)
        self.source = AxiStreamSource(
            AxiStreamBus.from_prefix(core, "s_axis"), *ports, byte_lanes=1
        )
        self.sink = AxiStreamSink(AxiStreamBus.from_prefix(core, "m_axis"), *ports, byte_lanes=1)

    async def reset(self):
        self.core.aresetn.value = 0
        await ClockCycles(self.core.aclk, 1)
        self.source.clear(), self.sink.clear()
        await ClockCycles(self.core.aclk, 1)
        self.core.aresetn.value = 1
        await ClockCycles(self.core.aclk, 1)

    async def write(self, address, value):
        return (await self.bus.write(address, value.to_bytes(4, "little"))).resp

    async def configure(self, writes):
        for address, value in writes:
            assert await self.write(address, value) == AxiResp.OKAY

    async def check_burst(self, name):
        writes, sent, expected = vectors(name)
        await self.configure(writes)
        for _ in range(2):  # back to back
            await self.source.send(sent)
        for _ in range(2):
            assert list((await self.sink.recv()).tdata) == expected
        await ClockCycles(self.core.aclk, 20)
        assert self.sink.empty() and await self.bus.read_dword(STATUS) == 0


def stalls(chance):
    return (random.random() < chance for _ in itertools.count())


@cocotb.test(timeout_time=1, timeout_unit="ms")
@cocotb.parametrize(chances=[(0, 0), (0.7, 0.1), (0.1, 0.8)])
async def codes_are_exact_under_stalls(core, chances):
    host = Host(core)
    await host.reset()
    host.source.set_pause_generator(stalls(chances[0]))
    host.sink.set_pause_generator(stalls(chances[1]))
    write = host.bus.write_if
    for channel in (write.aw_channel, write.w_channel, write.b_channel, host.bus.read_if.r_channel):
        channel.set_pause_generator(stalls(chances[0]))
    for name in ("usual", "more-chains", "one"):
        await host.check_burst(name)


@cocotb.test(timeout_time=1, timeout_unit="ms")
async def a_reset_in_a_burst_leaves_nothing_behind(core):
    host = Host(core)
    await host.reset()
    writes, sent, _ = vectors("usual")
    for clocks, is_stalled in ((5, False), (41, False), (100, True)):
        await host.configure(writes)
        host.sink.pause = is_stalled
        await host.source.send(sent)
        await ClockCycles(core.aclk, clocks)
        assert await host.bus.read_dword(STATUS) == BUSY
        assert await host.write(*writes[0]) == AxiResp.SLVERR
        await host.reset()
        host.sink.pause = False
        await host.check_burst("more-chains")


@cocotb.test(timeout_time=1, timeout_unit="ms")
async def it_takes_a_beat_on_every_clock(core):
    host = Host(core)
    await host.reset()
    writes, sent, _ = vectors("usual")
    await host.configure(writes)
    await host.source.send(sent)
    await ClockCycles(core.aclk, len(sent) + 25)
    assert not host.sink.empty()


@cocotb.test(timeout_time=1, timeout_unit="ms")
async def registers_read_back_and_refuse_nonsense(core):
    host = Host(core)
    await host.reset()
    writes, sent, _ = vectors("usual")
    assert await host.bus.read_dword(0) == int.from_bytes(b"JBQA")
    assert await host.bus.read_dword(4) == 9 << 16 | 13
    await host.configure(writes)
    wrong = {0: 1, 8: 14, 12: 0, 0x1000: 9 << 16, 0x1008: 1 << 16 | 13, 0x1010: 0, 0x104C: 1}
    for address, value in wrong.items():
        assert await host.write(address, value) == AxiResp.SLVERR
    assert (await host.bus.write(0x1004, b"\0")).resp == AxiResp.SLVERR
    assert (await host.bus.read(0x800, 4)).resp == AxiResp.SLVERR
    assert [(address, await host.bus.read_dword(address)) for address, _ in writes] == writes

    await host.source.send(sent[:17])
    assert len((await host.sink.recv()).tdata) == 16
    assert await host.bus.read_dword(STATUS) == ENDED_EARLY
    await host.write(STATUS, 0)
    await host.check_burst("usual")
