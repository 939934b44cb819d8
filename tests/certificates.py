import subprocess

import grpc
import pytest

from qroute.controlplane.p4runtime.protos import p4r, p4r_grpc
from tests.helpers import require_program


def _certify(folder, name, *signed):
    files = ["-keyout", folder / f"{name}.key", "-out", folder / f"{name}.pem"]
    request = ["openssl", "req", "-x509", "-newkey", "rsa:2048", "-nodes", "-days", "2", "-subj"]
    subprocess.run([*request, f"/CN={name}", *files, *signed], check=True, capture_output=True)


def make_certificates(folder):
    """ca, switch and client, each with a .pem and a .key. The switch is at 127.0.0.1."""
    require_program("openssl")
    _certify(folder, "ca")
    signed = ["-CA", folder / "ca.pem", "-CAkey", folder / "ca.key"]
    _certify(folder, "switch", *signed, "-addext", "subjectAltName=IP:127.0.0.1")
    _certify(folder, "client", *signed)


def assert_admits_only_certified_clients(address, folder):
    """Of a switch with the certificates in this folder. It may still be starting."""

    def ask(*names, **how):
        credentials = grpc.ssl_channel_credentials(*((folder / n).read_bytes() for n in names))
        with grpc.secure_channel(address, credentials, [("grpc.enable_http_proxy", 0)]) as channel:
            return p4r_grpc.P4RuntimeStub(channel).Capabilities(p4r.CapabilitiesRequest(), **how)

    answer = ask("ca.pem", "client.key", "client.pem", wait_for_ready=True, timeout=300)
    assert answer.p4runtime_api_version
    with pytest.raises(grpc.RpcError):
        ask("ca.pem")
