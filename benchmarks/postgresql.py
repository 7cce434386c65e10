"""A PostgreSQL server of our own on 127.0.0.1, for the benchmark and the tests."""

import os
import shutil
import socket
import subprocess
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

HOST = "127.0.0.1"
OWNER, PASSWORD = "owner", "generated-for-one-run"


@dataclass(frozen=True)
class Server:
    port: int

    def url(self, database: str = "postgres", login: str = f"{OWNER}:{PASSWORD}") -> str:
        return f"postgresql://{login}@{HOST}:{self.port}/{database}"


def programs() -> Path | None:
    """The folder of initdb, pg_ctl and psql. Debian keeps it off the PATH."""
    if initdb := shutil.which("initdb"):
        return Path(initdb).resolve().parent
    return max(
        (path.parent for path in Path("/usr/lib/postgresql").glob("*/bin/initdb")), default=None
    )


@contextmanager
def running(programs: Path, *settings: str) -> Iterator[Server]:
    """It asks for passwords. Each setting is NAME=VALUE."""
    user = "nobody" if os.geteuid() == 0 else None  # PostgreSQL will not run as root
    with tempfile.TemporaryDirectory(prefix="postgresql-") as folder:

        def run(program: str, *arguments: str) -> None:
            command = [str(programs / program), "-D", "data", *arguments]
            subprocess.run(command, check=True, cwd=folder, user=user, stdout=subprocess.DEVNULL)

        Path(folder, "password").write_text(PASSWORD)
        if user:
            shutil.chown(folder, user)
            shutil.chown(Path(folder, "password"), user)
        login = ["--username", OWNER, "--pwfile=password", "--auth=scram-sha-256"]
        run("initdb", *login, "--encoding=UTF8", "--no-locale", "--no-sync")
        with socket.create_server((HOST, 0)) as probe:
            port = probe.getsockname()[1]
        place = [f"listen_addresses={HOST}", f"port={port}", "unix_socket_directories="]
        options = " ".join(f"-c {setting}" for setting in (*place, *settings))
        run("pg_ctl", "start", "--log=log", "-o", options)
        try:
            yield Server(port)
        finally:
            run("pg_ctl", "stop", "--mode=immediate")
