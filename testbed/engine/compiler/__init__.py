"""Compiles the JSON that p4c writes for BMv2 to machine code, by way of LLVM IR."""
