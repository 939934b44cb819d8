import shutil
import subprocess

import pytest


def _certify(folder, name, *signed):
    files = ["-keyout", folder / f"{name}.key", "-out", folder / f"{name}.pem"]
    request = ["openssl", "req", "-x509", "-newkey", "rsa:2048", "-nodes", "-days", "2", "-subj"]
    subprocess.run([*request, f"/CN={name}", *files, *signed], check=True, capture_output=True)


def make_certificates(folder):
    """ca, switch and client, each with a .pem and a .key. The switch is at 127.0.0.1."""
    if not shutil.which("openssl"):
        pytest.skip("openssl is not on PATH")
    _certify(folder, "ca")
    signed = ["-CA", folder / "ca.pem", "-CAkey", folder / "ca.key"]
    _certify(folder, "switch", *signed, "-addext", "subjectAltName=IP:127.0.0.1")
    _certify(folder, "client", *signed)
