"""The P4Runtime messages and stubs. They come from finsy."""

from finsy.proto import U128, p4i, p4r, p4r_grpc, rpc_status

__all__ = ["U128", "p4i", "p4r", "p4r_grpc", "rpc_status"]
