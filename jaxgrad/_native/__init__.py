"""A compiler from the jaxpr of one replication to SIMD machine code. It knows no estimator.

The program is written for a single *lane*. The machine code runs a *packet* of lanes at once, one
in each element of a vector register, as ISPC does (Pharr and Mark, 2012, "ispc: A SPMD compiler for
high-performance CPU programming").

    jaxpr --translate, rules/--> scalar IR --passes/--> --codegen--> LLVM IR --machine--> code

`kernel` makes the result a JAX primitive, `ffi` lets XLA call it, and `backend` decides between it
and XLA. This folder imports only from `_common` and `_ir`.
"""
