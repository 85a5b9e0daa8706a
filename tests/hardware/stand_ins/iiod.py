"""An ADALM-Pluto with a cable from TX to RX, as far as libiio 0.x can tell over TCP."""

import errno
import socket
import socketserver
import threading
from collections import deque
from contextlib import suppress

import numpy as np

PHY, DAC, ADC = "ad9361-phy", "cf-ad9361-dds-core-lpc", "cf-ad9361-lpc"
DEVICES = {"iio:device0": PHY, "iio:device1": DAC, "iio:device2": ADC}
FORMATS = {DAC: ("output", "le:S16/16&gt;&gt;0"), ADC: ("input", "le:S12/16&gt;&gt;0")}
FAULTS = (None, "hang", "gone", "unplugged", "drops", "starved")
MAX_SAMPLES = 2**22  # The kernel's blocks hold 16 MiB by default.
LOST_SAMPLES = 257
DTD = """<!DOCTYPE context [
<!ELEMENT context ANY> <!ATTLIST context name CDATA #IMPLIED>
<!ELEMENT device ANY> <!ATTLIST device id CDATA #IMPLIED name CDATA #IMPLIED>
<!ELEMENT channel ANY> <!ATTLIST channel id CDATA #IMPLIED type CDATA #IMPLIED>
<!ELEMENT scan-element ANY> <!ATTLIST scan-element index CDATA #IMPLIED format CDATA #IMPLIED>
<!ELEMENT attribute ANY> <!ATTLIST attribute name CDATA #IMPLIED>
]>"""

# Each name's place (device, direction, channel, attribute), first value and range.
ATTRIBUTES = {
    "sample_rate": ((PHY, "input", "voltage0", "sampling_frequency"), 30_720_000, (520833, 6144e4)),
    "gain_control_mode": ((PHY, "input", "voltage0", "gain_control_mode"), "slow_attack", None),
    "rx_gain": ((PHY, "input", "voltage0", "hardwaregain"), 71, (-3, 71)),
    "tx_gain": ((PHY, "output", "voltage0", "hardwaregain"), -10, (-89.75, 0)),
    "rx_bandwidth": ((PHY, "input", "voltage0", "rf_bandwidth"), 18_000_000, (2e5, 56e6)),
    "tx_bandwidth": ((PHY, "output", "voltage0", "rf_bandwidth"), 18_000_000, (2e5, 40e6)),
    "rx_lo": ((PHY, "output", "altvoltage0", "frequency"), 2_400_000_000, (325e6, 38e8)),
    "tx_lo": ((PHY, "output", "altvoltage1", "frequency"), 2_450_000_000, (325e6, 38e8)),
    "rx_lo_powerdown": ((PHY, "output", "altvoltage0", "powerdown"), 0, (0, 1)),
    "tx_lo_powerdown": ((PHY, "output", "altvoltage1", "powerdown"), 0, (0, 1)),
    "fir_enabled": ((PHY, "input", "out", "voltage_filter_fir_en"), 0, (0, 1)),
    "fir": ((PHY, "filter_fir_config"), "", None),
    "tx_path_rates": ((PHY, "tx_path_rates"), "BBPLL:64 DAC:8 T2:8 T1:8 TF:4 TXSAMP:1", None),
    **{f"dds{i}": ((DAC, "output", f"altvoltage{i}", "raw"), 0, (0, 1)) for i in range(4)},
    **{
        f"dds{i}_scale": ((DAC, "output", f"altvoltage{i}", "scale"), 0.25, (0, 1))
        for i in range(4)
    },
}
NAMES = {place: name for name, (place, _, _) in ATTRIBUTES.items()}


def describe():
    """The context's XML."""
    xml = f'<?xml version="1.0"?>{DTD}<context name="network">'
    for identifier, device in DEVICES.items():
        channels = {}
        for owner, *channel, attribute in NAMES:
            if owner == device:
                channels.setdefault(tuple(channel), []).append(f'<attribute name="{attribute}"/>')
        if device in FORMATS:
            direction, layout = FORMATS[device]
            for i in range(2):
                element = f'<scan-element index="{i}" format="{layout}"/>'
                channels[direction, f"voltage{i}"] = [element]
        xml += f'<device id="{identifier}" name="{device}">' + "".join(channels.pop((), []))
        for (direction, channel), inside in channels.items():
            xml += f'<channel id="{channel}" type="{direction}">{"".join(inside)}</channel>'
        xml += "</device>"
    return xml + "</context>"


class FakePluto:
    """Serves at `uri` inside a `with` block. The arguments are attributes that may be changed.

    In fractions of full scale, RX = TX * 10 ** ((tx_gain + rx_gain - path_loss_db + 20) / 20).
    `delay` is in samples, `frequency_offset` in cycles per sample, and `noise` is the RMS of I and
    of Q in steps of the ADC. `dds=True` starts with a tone that another program has left on.
    Writes to the attributes in `ignored` succeed, and change nothing.
    """

    def __init__(
        self,
        *,
        path_loss_db=30.0,
        delay=0.0,
        frequency_offset=0.0,
        noise=0.5,
        dds=False,
        fault=None,
        seed=0,
    ):
        self.path_loss_db, self.delay, self.noise = path_loss_db, delay, noise
        self.frequency_offset = frequency_offset
        self.attributes = {name: first for name, (_, first, _) in ATTRIBUTES.items()}
        self.attributes |= {f"dds{i}": int(dds) for i in range(4)}
        self.ignored, self._seconds = set(), np.inf
        self.writes = []  # (name, value), in order
        self._rng = np.random.default_rng(seed)
        self._lock = threading.RLock()
        self._sockets = set()
        self._buffers = {}  # device: (socket, samples, is cyclic)
        self._loop = None
        self._kernel_buffers = 4
        self._blocks = deque()
        self.fault = fault

    def __enter__(self):
        self._server = socketserver.ThreadingTCPServer(("127.0.0.1", 0), self._serve)
        self.uri = f"ip:127.0.0.1:{self._server.server_address[1]}"
        threading.Thread(target=self._server.serve_forever, args=(0.02,), daemon=True).start()
        return self

    def __exit__(self, *_):
        self.fault = "gone"
        self._server.shutdown()
        self._server.server_close()

    @property
    def fault(self):
        return self._fault

    @fault.setter
    def fault(self, fault):
        if fault not in FAULTS:
            raise ValueError(f"The fault must be one of {FAULTS}, not {fault!r}.")
        with self._lock:
            self._fault = fault
            if fault == "gone":
                for client in self._sockets:
                    with suppress(OSError):
                        client.shutdown(socket.SHUT_RDWR)

    @property
    def is_transmitting(self):
        return self._loop is not None or any(self.attributes[f"dds{i}"] for i in range(4))

    @property
    def connections(self):
        """One for each context, and one for each buffer."""
        return len(self._sockets)

    def _serve(self, client, *_):
        with self._lock:
            if self.fault == "gone":
                return
            self._sockets.add(client)
        try:
            with suppress(OSError), client.makefile("rb") as reader:
                client.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                for line in reader:
                    if self.fault == "hang":
                        while reader.read1():  # until the client hangs up
                            pass
                    elif line.strip() == b"EXIT":
                        break
                    elif words := line.decode().split():
                        answer = self._answer(client, reader, *words)
                        client.sendall(b"%d\n" % answer if isinstance(answer, int) else answer)
        finally:
            with self._lock:  # Like iiod, close the buffers of a client that has left.
                for device in list(self._buffers):
                    self._close(client, device)
                self._sockets.discard(client)

    def _answer(self, client, reader, command, *words):
        """Bytes, or a number: a count, or a negative errno."""
        device = DEVICES.get(words[0]) if words else None
        if command in ("WRITE", "WRITEBUF"):
            if command == "WRITEBUF":
                client.sendall(b"0\n")
            size, words = int(words[-1]), words[:-1]
            data = reader.read(size)
            if len(data) < size:
                raise ConnectionResetError
        with self._lock:
            match command, *words[1:]:
                case ("VERSION",):
                    return b"0.24.standin\n"
                case ("PRINT",):
                    return _text(describe())
                case ("TIMEOUT",):
                    self._seconds = int(words[0]) / 1000
                    return 0
                case "SET", "BUFFERS_COUNT", count:
                    if device == ADC:
                        self._kernel_buffers = int(count)
                    return 0
                case (("READ" | "WRITE"), *place):
                    name = NAMES.get((device, *map(str.lower, place)))
                    if name is None:
                        return -errno.ENOENT
                    return self._read(name) if command == "READ" else self._write(name, data)
                case "OPEN", samples, _, *flags:
                    return self._open(client, device, int(samples), "CYCLIC" in flags)
                case ("CLOSE",):
                    return self._close(client, device)
                case ("WRITEBUF",) if device == DAC and DAC in self._buffers:
                    return self._play(data)
                case "READBUF", _ if device == ADC and ADC in self._buffers:
                    filling = self._buffers[ADC][1] / self.attributes["sample_rate"]
                    if self.fault == "starved" or filling > self._seconds:
                        return -errno.ETIMEDOUT
                    data = self._receive()
                    return b"%d\n00000003\n" % len(data) + data
        return -errno.EINVAL

    def _read(self, name):
        value = self.attributes[name]
        return _text(f"{value:f} dB" if name.endswith("_gain") else str(value))

    def _write(self, name, data):
        value, limits = data.rstrip(b"\0").decode(), ATTRIBUTES[name][2]
        if limits:
            try:
                value = float(value)
            except ValueError:
                return -errno.EINVAL
            if not limits[0] <= value <= limits[1]:
                return -errno.EINVAL
            if not name.endswith(("_gain", "_scale")):
                value = int(value)
        if name not in self.ignored:
            self.attributes[name] = value
        self.writes.append((name, value))
        return len(data)

    def _open(self, client, device, samples, cyclic):
        if device in self._buffers:
            return -errno.EBUSY
        if samples > MAX_SAMPLES:
            return -errno.ENOMEM
        self._buffers[device] = client, samples, cyclic
        if device == ADC:
            self._blocks = deque(self._capture() for _ in range(self._kernel_buffers))
        return 0

    def _close(self, client, device):
        if device not in self._buffers or self._buffers[device][0] is not client:
            return -errno.ENXIO
        del self._buffers[device]
        if device == DAC:
            self._loop = None
        return 0

    def _play(self, data):
        if self._loop is not None:
            return -errno.EBUSY
        if self._buffers[DAC][2]:  # Any other buffer is over before the client can listen.
            self._loop = ((np.frombuffer(data, "<i2") >> 4) / 2048).view(complex)
        return len(data)

    def _capture(self):
        """What is on the cable now, and its gain. The samples are made when they are read."""
        now = self.attributes
        is_off = now["tx_lo_powerdown"] or now["rx_lo_powerdown"]
        if is_off or abs(now["tx_lo"] - now["rx_lo"]) > now["sample_rate"] / 2:
            return None, 0.0
        loop = self._loop
        if loop is None and self.is_transmitting:
            loop = now["dds0_scale"] * np.exp(2j * np.pi * np.arange(16) / 16)
        return loop, 10 ** ((now["tx_gain"] + now["rx_gain"] - self.path_loss_db + 20) / 20)

    def _receive(self):
        """The kernel's oldest block. It fills the block again at once, so that one goes stale."""
        loop, gain = self._blocks.popleft()
        self._blocks.append(self._capture())
        size = self._buffers[ADC][1]
        signal = np.zeros(size, complex)
        if loop is not None and self.fault != "unplugged":
            turns = self._rng.random() - np.fft.fftfreq(len(loop)) * self.delay
            loop = np.fft.ifft(np.fft.fft(loop) * np.exp(2j * np.pi * turns))
            time = self._rng.integers(len(loop)) + np.arange(size)
            if self.fault == "drops":
                time[self._rng.integers(size // 4, 3 * size // 4 + 1) :] += LOST_SAMPLES
            now = self.attributes
            offset = self.frequency_offset + (now["tx_lo"] - now["rx_lo"]) / now["sample_rate"]
            signal = gain * loop[time % len(loop)] * np.exp(2j * np.pi * offset * time)
        steps = 2048 * signal.view(float) + self.noise * self._rng.standard_normal(2 * size)
        return np.clip(np.rint(steps), -2048, 2047).astype("<i2").tobytes()


def _text(text):
    return f"{len(text)}\n{text}\n".encode()
