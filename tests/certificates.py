"""A private authority, and its certificate for servers on the loopback interface."""

from dataclasses import dataclass
from pathlib import Path

import trustme


@dataclass(frozen=True)
class Files:
    bundle: Path
    certificate: Path
    key: Path


def write(folder):
    """Write the PEM files. As in real bundles, the authority that counts is not the first."""
    other, authority = trustme.CA(), trustme.CA()
    issued = authority.issue_cert("127.0.0.1")
    files = Files(folder / "bundle.pem", folder / "certificate.pem", folder / "key.pem")
    files.bundle.write_bytes(other.cert_pem.bytes() + authority.cert_pem.bytes())
    issued.cert_chain_pems[0].write_to_path(files.certificate)
    issued.private_key_pem.write_to_path(files.key)
    return files
