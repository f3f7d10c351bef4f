"""A driver in pure Python, against a real server that demands TLS and a password."""

import os
import shutil
import subprocess
import tempfile
from pathlib import Path

import pytest

from tests.conftest import need
from tests.gateway.rig import identity_in, said, spec_of
from tests.rig import free_ports

pytestmark = pytest.mark.long


@pytest.fixture
def server():
    need(shutil.which("initdb"), "PostgreSQL")
    [port], user = free_ports(1), "nobody" if os.geteuid() == 0 else None
    with tempfile.TemporaryDirectory() as name:
        home, identity = Path(name), identity_in(Path(name))
        (home / "password").write_text("secret")
        os.chmod(identity, 0o600)
        for path in (home, identity) if user else ():
            shutil.chown(path, user)

        def run(*argv):
            subprocess.run(argv, cwd=home, user=user, check=True, stdout=subprocess.DEVNULL)

        run("initdb", "-N", "-U", "app", "-A", "scram-sha-256", "--pwfile=password", "data")
        tls = f"-c ssl=on -c ssl_cert_file={identity} -c ssl_key_file={identity}"
        run("pg_ctl", "-D", "data", "-o", f"-h 127.0.0.1 -p {port} -k {home} {tls}", "start")
        try:
            yield port, identity
        finally:
            run("pg_ctl", "-D", "data", "-m", "immediate", "stop")


def test_two_copies_insert_one_row(tmp_path, server):
    source = """
        import pg8000.native

        def main(app):
            context = ssl.create_default_context(cafile=IDENTITY)
            database = pg8000.native.Connection(
                "app", "localhost", "postgres", PORT, "secret", ssl_context=context
            )
            database.run("CREATE TABLE flows (name text)")
            database.run("INSERT INTO flows VALUES (:name)", name="first")
            say(database.run("SELECT name, ssl FROM flows, pg_stat_ssl WHERE pid = pg_backend_pid()"))
    """  # noqa: E501
    port, identity = server
    spec = spec_of(tmp_path, source, PORT=port, IDENTITY=identity)
    assert said(spec, copies=2) == ["[['first', True]]"]
