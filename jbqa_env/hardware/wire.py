"""Version 1 of the device protocol, as bytes. docs/reference/protocol.md is its specification."""

import enum
import math
import struct
from typing import NamedTuple

import numpy as np

from jbqa_env.base.arrays import ComplexArray
from jbqa_env.hardware.receiver import GAIN_FRACTION_BITS, ChainSettings

MAGIC, VERSION = b"JBQA", 1
MAX_MESSAGE_BYTES = 2**24
SAMPLE_BYTES = 8

HEADER = struct.Struct("<4sHHQHHId")
CHAIN = struct.Struct("<HHI")  # port, bits, gain


class Status(enum.IntEnum):
    OK = 0
    MALFORMED = 1
    UNSUPPORTED_VERSION = 2
    BAD_SETTINGS = 3
    DEVICE_FAULT = 4


class Header(NamedTuple):
    magic: bytes = MAGIC
    version: int = VERSION
    status: int = Status.OK
    request_id: int = 0
    n_ports: int = 0
    n_chains: int = 0
    n_samples: int = 0
    watts: float = 0.0


class ProtocolError(Exception):
    """A message breaks the protocol. `status` is what a device answers to such a request."""

    def __init__(self, message: str, status: Status = Status.MALFORMED) -> None:
        super().__init__(message)
        self.status = status


def encode_request(request_id: int, settings: ChainSettings, samples: ComplexArray) -> bytes:
    sizes = settings.n_ports, len(settings.ports), len(samples)
    chains = map(CHAIN.pack, settings.ports, settings.bits, settings.gain_words)
    header = HEADER.pack(*Header(MAGIC, VERSION, Status.OK, request_id, *sizes))
    return b"".join([header, *chains, np.ascontiguousarray(samples, "<c8").data])


def decode_request(message: bytes) -> tuple[Header, ChainSettings, ComplexArray]:
    header = read_header(message)
    start = HEADER.size + header.n_chains * CHAIN.size
    samples = _read_samples(message, start, header.n_samples, header.n_ports)
    if HEADER.size + header.n_samples * header.n_chains * SAMPLE_BYTES > MAX_MESSAGE_BYTES:
        raise ProtocolError(f"the reply would exceed {MAX_MESSAGE_BYTES} bytes")
    chains = list(CHAIN.iter_unpack(message[HEADER.size : start]))
    ports, bits, words = (tuple(chain[i] for chain in chains) for i in range(3))
    gains = tuple(word / 2**GAIN_FRACTION_BITS for word in words)
    try:
        return header, ChainSettings(header.n_ports, ports, bits, gains), samples
    except ValueError as error:
        raise ProtocolError(str(error), Status.BAD_SETTINGS) from None


def encode_reply(request: Header, samples: ComplexArray, watts: float | None) -> bytes:
    header = HEADER.pack(*request._replace(status=Status.OK, watts=watts or 0.0))
    return b"".join([header, np.ascontiguousarray(samples, "<c8").data])


def encode_refusal(request: bytes, status: Status, reason: str) -> bytes:
    request_id = (
        Header(*HEADER.unpack_from(request)).request_id if len(request) >= HEADER.size else 0
    )
    return HEADER.pack(*Header(status=status, request_id=request_id)) + reason.encode()


def decode_reply(message: bytes, request: Header) -> tuple[ComplexArray, float | None]:
    """Samples and watts, if the reply is a whole and finite answer to this very request."""
    header = read_header(message)
    if header.request_id != request.request_id:
        raise ProtocolError(f"it answered request {header.request_id}, not {request.request_id}")
    if header.status != Status.OK:
        reason = message[HEADER.size :][:300].decode(errors="replace")
        raise ProtocolError(f"it refused the request with status {header.status}: {reason}")
    for name in ("n_ports", "n_chains", "n_samples"):
        if getattr(header, name) != getattr(request, name):
            raise ProtocolError(f"{name} is {getattr(header, name)}, not {getattr(request, name)}")
    if not 0 <= header.watts < math.inf:
        raise ProtocolError(f"it reported a power of {header.watts} W")
    return _read_samples(
        message, HEADER.size, header.n_samples, header.n_chains
    ), header.watts or None


def read_header(message: bytes) -> Header:
    if len(message) < HEADER.size or not message.startswith(MAGIC):
        raise ProtocolError(
            f"the message lacks the {HEADER.size}-byte header that begins with JBQA"
        )
    header = Header(*HEADER.unpack_from(message))
    if header.version != VERSION:
        reason = f"the message has protocol version {header.version}, not {VERSION}"
        raise ProtocolError(reason, Status.UNSUPPORTED_VERSION)
    return header


def _read_samples(message: bytes, start: int, rows: int, columns: int) -> ComplexArray:
    if len(message) != (size := start + rows * columns * SAMPLE_BYTES):
        raise ProtocolError(f"the message has {len(message)} bytes, but its header implies {size}")
    parts = np.frombuffer(message, "<f4", offset=start)
    if not np.isfinite(parts).all():
        raise ProtocolError("some samples are NaN or infinite")
    return parts.view("<c8").reshape(rows, columns)
