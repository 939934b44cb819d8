"""Turns a program into machine code in this process, and keeps that code between runs."""

import contextlib
import functools
import hashlib
import json
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import llvmlite
import llvmlite.binding as llvm

from qroute.support.jit import c_function, cache_folder, source_hash
from qroute.testbed.engine import hashes, meters, replication
from qroute.testbed.engine.compiler import switch
from qroute.testbed.engine.compiler.code import FUNCTION
from qroute.testbed.engine.notes import Site
from qroute.testbed.engine.resources import Resources

SERVICES = (
    hashes.hash_bytes,
    hashes.next_random,
    meters.colour_packet,
    replication.copy_packet,
    replication.send_digest,
)


class Compiled(NamedTuple):
    """The code lasts as long as this does."""

    address: int
    facts: switch.Facts
    owner: Any


def compile_program(resources: Resources, traced: bool = False) -> Compiled:
    """From the cache where possible."""
    program, processor = resources.program, _processor()
    inputs = [llvmlite.__version__, source_hash(__name__), *processor, traced, program.p4info]
    inputs.append(resources.target)
    key = hashlib.sha256(program.bmv2_json + repr(inputs).encode()).hexdigest()[:32]
    path = cache_folder() / "pipelines" / key
    code, facts = _read(path) or _write(path, *_generate(resources, traced))
    for service in SERVICES:
        if _symbol(service).encode() in code:
            _link(service)
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), _target_machine())
    engine.add_object_file(llvm.ObjectFileRef.from_data(code))
    engine.finalize_object()
    return Compiled(engine.get_function_address(FUNCTION), facts, engine)


@functools.cache
def _processor() -> tuple[str, str]:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    return llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten()


def _target_machine() -> Any:
    name, features = _processor()
    target = llvm.Target.from_triple(llvm.get_process_triple())
    return target.create_target_machine(name, features, opt=2, codemodel="jitdefault", jit=True)


def _symbol(service: Callable[..., int]) -> str:
    return f"qroute_{service.__name__}"


@functools.cache
def _link(service: Callable[..., int]) -> Any:
    """The result keeps its code alive."""
    function = c_function(service)
    llvm.add_symbol(_symbol(service), function.address)
    return function


def _generate(resources: Resources, traced: bool) -> tuple[bytes, switch.Facts]:
    text, facts = switch.translate(resources, traced)
    machine, module = _target_machine(), llvm.parse_assembly(text)
    module.triple, module.data_layout = machine.triple, str(machine.target_data)
    module.verify()
    options = llvm.create_pipeline_tuning_options(speed_level=1 if traced else 2)
    options.loop_vectorization = options.slp_vectorization = options.loop_unrolling = False
    builder = llvm.create_pass_builder(machine, options)
    passes = builder.getModulePassManager()
    passes.run(module, builder)
    _free(passes)
    return machine.emit_object(module), facts


def _free(passes: Any) -> None:
    """llvmlite 0.50 never frees a pass manager: an empty method hides the one that would."""
    with contextlib.suppress(AttributeError):
        llvm.newpassmanagers.NewPassManager._dispose(passes)
        passes.detach()


def _write(path: Path, code: bytes, facts: switch.Facts) -> tuple[bytes, switch.Facts]:
    """A checksum, a line of facts, and the code. Another run may write the same at once."""
    content = json.dumps(facts).encode() + b"\n" + code
    with contextlib.suppress(OSError):
        path.parent.mkdir(exist_ok=True)
        draft = path.with_suffix(f".{os.getpid()}")
        draft.write_bytes(hashlib.sha256(content).digest() + content)
        draft.replace(path)
    return code, facts


def _read(path: Path) -> tuple[bytes, switch.Facts] | None:
    try:
        stored = path.read_bytes()
    except OSError:
        return None
    if hashlib.sha256(stored[32:]).digest() != stored[:32]:
        return None
    line, _, code = stored[32:].partition(b"\n")
    facts = switch.Facts(*json.loads(line))
    return code, facts._replace(sites=[Site(*site) for site in facts.sites])
