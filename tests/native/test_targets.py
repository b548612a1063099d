"""Code is generated for other processors, and run for older ones that this one can stand for."""

import platform
import re

import jax
import jax.numpy as jnp
import pytest

from jaxgrad._ir import walker
from jaxgrad._native import machine
from jaxgrad._native.compiler import compile_to_llvm
from jaxgrad._native.machine import Target
from tests.native import programs, test_arrays
from tests.native.oracle import assert_agree, by_xla, natively

X86, ARM = "x86_64-unknown-linux-gnu", "aarch64-unknown-linux-gnu"
# Each target, and a vector instruction that shows that its registers are used.
TARGETS = {
    "AVX-512": (Target(X86, "skylake-avx512", "", 64), r"vfmadd\d+ps\s.*%zmm"),
    "AVX2": (Target(X86, "haswell", "", 32), r"vfmadd\d+ps\s.*%ymm"),
    "SSE2": (Target(X86, "x86-64", "", 16), r"\smulps\s.*%xmm"),
    "NEON": (Target(ARM, "generic", "+neon", 16), r"fmla\s+v\d+\.4s"),
}


def everything(x, i):
    families = test_arrays.reads, test_arrays.writes, test_arrays.branches, test_arrays.loops
    whole = jnp.nan_to_num(x)
    smooth = jnp.exp(whole / 4) + jnp.floor(whole / 3) + jnp.sin(whole) + jnp.round(whole / 2)
    return [family(x, i) for family in families], test_arrays.random_bits(x, i)[-1], smooth


@pytest.mark.slow
@pytest.mark.parametrize("name", TARGETS)
def test_code_is_generated_with_the_targets_vectors(name):
    (target, instruction), llvm = TARGETS[name], machine.binding()
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    try:
        kind = llvm.Target.from_triple(target.triple)
    except RuntimeError:
        pytest.skip(f"this llvmlite was built without {target.triple}")
    body = walker.opened(jax.make_jaxpr(everything)(*(x[0] for x in test_arrays.lanes((4, 5)))))
    source = compile_to_llvm(body, [True, True], 64, target)
    assert source.width * 4 == target.vector_bytes
    assembler = kind.create_target_machine(target.cpu, target.features)
    assembly = assembler.emit_assembly(llvm.parse_assembly(source.text))
    assert re.search(instruction, assembly)
    called = set(re.findall(r"\b(?:callq|bl)\s+([a-z]\w+)(?![\w.])", assembly))
    assert called <= set(machine._IMPLICIT)


@pytest.mark.slow
@pytest.mark.skipif(platform.machine() != "x86_64", reason="it runs x86 code")
@pytest.mark.parametrize("name", ["AVX2", "SSE2"])
def test_the_code_for_an_older_processor_is_right(name, monkeypatch):
    target = TARGETS[name][0]._replace(triple=machine.host().triple)
    if target.vector_bytes > machine.host().vector_bytes:
        pytest.skip(f"this processor has no {name}")
    monkeypatch.setattr(machine, "host", lambda: target)
    lanes = test_arrays.lanes((4, 5))
    assert_agree(natively(everything, *lanes), by_xla(everything, *lanes), roundings=8)
    programs.check(100)
