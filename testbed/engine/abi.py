"""The words of memory that a compiled program shares with whoever runs it.

A program is one function, `process(context, packet)`, which takes two addresses. It rewrites the
packet's frame in place, and returns the egress port, `DROPPED` or `REPLACED`.

A `QUEUEABLE` packet stops after ingress if its port is busy. Its parsed fields, the PHV, are then
saved, and its stage becomes `WAITING`; the next call runs its egress. A `STRAIGHT` one goes through
at once, with its fields in registers. In a program that copies packets, every packet stops.

Clones, replicas, returning packets and digests go to the *outbox*. The caller runs or sends each
before the packet itself, and then empties it.
"""

from typing import NamedTuple


class Target(NamedTuple):
    """What `simple_switch` is told as it starts, and so no program says."""

    drop_port: int = 511
    priority_queues: int = 8  # a packet whose priority has no queue is dropped
    logs_steps: bool = False  # each step of each packet leaves a note


DEFAULT_TARGET = Target()

# A packet. Its frame starts `START` bytes into a buffer of `SLOT_BYTES`.
SWITCH, PORT, NOW_NS, BUFFER, START, LENGTH, STAGE, PHV, PACKET_SIZE = range(9)
# Its stages. One that is resubmitted or recirculated is `RETURNING` to the parser. One that is
# `CLASSIFIED` is a finished frame from another switch, whose PHV has only its `PRIORITY`.
STRAIGHT, QUEUEABLE, WAITING, RETURNING, DIGEST, CLASSIFIED = range(6)
DROPPED, REPLACED = -1, -2  # the latter by its copies

SLOT_BYTES = 2048 + 64  # a power of two would put all frames in the same few cache sets
HEADROOM = 256  # bytes before a new frame, for the headers that a program adds
MAX_FRAME = SLOT_BYTES - HEADROOM
LEAST_HEADROOM = 16  # a capture puts its record there
PORTS = 512
DIGEST_PORT = PORTS  # digests leave a switch as if by one more port
EXITS = DIGEST_PORT + 1

# A saved PHV starts with these. The traffic manager sets the two depths, which are in packets.
(
    PRIORITY,
    QUEUED_LENGTH,
    ENQUEUED_NS,
    ENQUEUE_DEPTH,
    DEQUEUE_DEPTH,
    OWNER,  # the SERIAL of the pipeline that saved it
    EGRESS_PORT,
    REPLICA_ID,  # or -1
    FIELDS,
) = range(9)

# The context. A descriptor for each table follows.
(
    STATE_AT,  # each switch's counters, meters and registers
    EXITS_AT,  # int32s by switch and exit, which index the next, or -1
    FREE_AT,  # int64s that say from when a port is free
    REHEARSING,  # entries' own counters and meters are then left alone
    OUTBOX_AT,
    OUTBOX_USED,
    RECORD_BYTES,  # of each in the outbox: a packet, its saved PHV, its buffer
    GROUPS_AT,
    SESSIONS_AT,
    NOTES_AT,
    NOTES_USED,  # words: each note is a site, a switch, a time, and then its values
    NOTES_LOST,
    FAULT_SITE,  # of the first fault, plus one
    FAULT_SWITCH,
    FAULT_NS,
    SERIAL,  # no two pipelines share it, though a new one may get a freed one's address
    FIRST_DESCRIPTOR,
) = range(17)
OUTBOX_SIZE = 4096
NOTE_WORDS = 1 << 18


def words_for(bits: int) -> int:
    """How many words a value of so many bits takes. The lowest comes first."""
    return max(-(-bits // 64), 1)
