"""Indirect counters and meters, and registers: arrays of cells that always exist."""

from collections.abc import Iterator
from typing import Any

from qroute.controlplane.p4runtime.codec import EntryError
from qroute.controlplane.p4runtime.protos import p4r
from qroute.controlplane.p4runtime.switches import Operation
from qroute.testbed.engine.meters import METER_WORDS, meter_config, meter_words
from qroute.testbed.engine.p4runtime.handlers import checks
from qroute.testbed.engine.p4runtime.handlers.data import DataType
from qroute.testbed.engine.pipeline import Pipeline


class Counters:
    """A switch's indirect counters."""

    def __init__(self, pipeline: Pipeline, switch: int, p4info: Any) -> None:
        self._pipeline, self._switch = pipeline, switch
        self._preambles = {counter.preamble.id: counter.preamble for counter in p4info.counters}

    def write(self, operation: Operation, entry: Any) -> None:
        """Without data, a counter stays as it is."""
        checks.check_modify(operation, "counter")
        name = checks.named(self._preambles, entry.counter_id, "counter").name
        cells = self._pipeline.counter(name)[self._switch]
        wanted = checks.indices(entry, len(cells), name)
        if entry.HasField("data"):
            cells[wanted.start : wanted.stop] = entry.data.packet_count, entry.data.byte_count

    def read(self, wanted: Any) -> Iterator[Any]:
        """One entity for each cell."""
        for counter in checks.selected(self._preambles, wanted.counter_id, "counter"):
            cells = self._pipeline.counter(counter.name)[self._switch]
            for index in checks.indices(wanted, len(cells), counter.name):
                entity = p4r.Entity()
                entry = entity.counter_entry
                entry.counter_id, entry.index.index = counter.id, index
                entry.data.packet_count, entry.data.byte_count = cells[index].tolist()
                yield entity


class Meters:
    """A switch's indirect meters."""

    def __init__(self, pipeline: Pipeline, switch: int, p4info: Any) -> None:
        self._pipeline, self._switch = pipeline, switch
        self._preambles = {meter.preamble.id: meter.preamble for meter in p4info.meters}

    def write(self, operation: Operation, entry: Any) -> None:
        """Without a configuration, a meter goes back to passing everything."""
        checks.check_modify(operation, "meter")
        refuse_colour_counters(entry, "counter_data")
        name = checks.named(self._preambles, entry.meter_id, "meter").name
        cells = self._pipeline.meter(name)[self._switch]
        wanted = checks.indices(entry, len(cells), name)
        cells[wanted.start : wanted.stop] = decode_meter(entry, "config")

    def read(self, wanted: Any) -> Iterator[Any]:
        """One entity for each cell."""
        refuse_colour_counters(wanted, "counter_data")
        for meter in checks.selected(self._preambles, wanted.meter_id, "meter"):
            cells = self._pipeline.meter(meter.name)[self._switch]
            for index in checks.indices(wanted, len(cells), meter.name):
                entity = p4r.Entity()
                entry = entity.meter_entry
                entry.meter_id, entry.index.index = meter.id, index
                encode_meter(cells[index].tolist(), entry.config)
                yield entity


def decode_meter(message: Any, field: str) -> list[int]:
    """The words for the MeterConfig in a message's field. If it is unset, all packets are green."""
    if not message.HasField(field):
        return [0] * METER_WORDS
    config = getattr(message, field)
    if not (0 <= config.cir <= config.pir and min(config.cburst, config.pburst) >= 0):
        raise EntryError("a meter needs 0 <= cir <= pir, and bursts of 0 or more")
    if config.eburst:
        raise EntryError("a two-rate meter has no eburst")
    return meter_words(config.cir, config.cburst, config.pir, config.pburst)


def encode_meter(words: list[int], config: Any) -> None:
    """Fill in a MeterConfig. It stays unset for a meter that passes everything."""
    if found := meter_config(words):
        config.cir, config.cburst, config.pir, config.pburst = found


def refuse_colour_counters(message: Any, field: str) -> None:
    """Meters do not count what they mark."""
    if message.HasField(field):
        raise checks.unsupported("a meter's counters by colour")


class Registers:
    """A switch's registers."""

    def __init__(self, pipeline: Pipeline, switch: int, p4info: Any) -> None:
        self._pipeline, self._switch, self._types = pipeline, switch, p4info.type_info
        self._infos = {register.preamble.id: register for register in p4info.registers}

    def write(self, operation: Operation, entry: Any) -> None:
        """Without an index, every cell gets the value."""
        checks.check_modify(operation, "register")
        register = checks.named(self._infos, entry.register_id, "register")
        name = register.preamble.name
        wanted = checks.indices(entry, register.size, name)
        value = DataType(name, register.type_spec, self._types).decode(entry.data)
        index = wanted.start if entry.HasField("index") else None
        self._pipeline.write_register(name, self._switch, index, value)

    def read(self, wanted: Any) -> Iterator[Any]:
        """One entity for each cell."""
        for register in checks.selected(self._infos, wanted.register_id, "register"):
            name = register.preamble.name
            data_type = DataType(name, register.type_spec, self._types)
            values = self._pipeline.read_register(name, self._switch)
            for index in checks.indices(wanted, len(values), name):
                entity = p4r.Entity()
                entry = entity.register_entry
                entry.register_id, entry.index.index = register.preamble.id, index
                data_type.encode([values[index]], entry.data)
                yield entity
