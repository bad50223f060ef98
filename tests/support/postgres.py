"""A real Postgres on loopback, in a folder of its own.

with Postgres() as server:
    url = server.new_database()
    server.stop()
    server.start()
"""

import itertools
import os
import pwd
import shutil
import signal
import socket
import subprocess
import tempfile
import threading
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil
import psycopg
import pytest


def programs():
    """Find the server's folder. Debian keeps it off the PATH."""
    found = [shutil.which("initdb"), *sorted(Path("/usr/lib/postgresql").glob("*/bin/initdb"))]
    return next((Path(program).resolve().parent for program in found if program), None)


class Postgres:
    """`url` names a database that is ready. With a `password`, every login needs it.

    With `replica_of`, it is a hot standby that streams from that server.
    """

    def __init__(self, password=None, durable=False, replica_of=None):
        self._primary = replica_of
        self.password = password
        self._durable = durable
        self._numbers = itertools.count(1)

    def __enter__(self):
        self._programs = programs()
        if self._programs is None:
            (pytest.fail if os.environ.get("CI") else pytest.skip)("Postgres is not installed")
        self._folder = Path(tempfile.mkdtemp(prefix="mpcd-postgres-"))
        self._data = self._folder / "data"
        self._user = {}
        if os.geteuid() == 0:  # Postgres refuses to run as root
            user = pwd.getpwnam("nobody")
            self._user = {"user": user.pw_uid, "group": user.pw_gid, "extra_groups": []}
            os.chown(self._folder, user.pw_uid, user.pw_gid)
        with socket.create_server(("127.0.0.1", 0)) as free:
            self.port = free.getsockname()[1]
        try:
            self._create()
            self.start()
            self.url = None if self._primary else self.new_database()
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *error):
        self.stop()
        shutil.rmtree(self._folder)

    def start(self):
        self._run("pg_ctl", "start", "--wait", "--timeout=120", "--log", self._folder / "log")

    def stop(self):
        """Stop, cutting every connection."""
        if (self._data / "postmaster.pid").exists():
            self._run("pg_ctl", "stop", "--wait", "--timeout=120", "--mode=fast")

    def restart(self):
        self.stop()
        self.start()

    def promote(self):
        self._run("pg_ctl", "promote", "--wait", "--timeout=120")

    @contextmanager
    def frozen(self):
        """Keep every connection open, and answer none."""
        server = psutil.Process(int((self._data / "postmaster.pid").read_text().split()[0]))
        server.suspend()
        processes = [server, *server.children()]
        _signal(processes, signal.SIGSTOP)
        try:
            yield
        finally:
            _signal(processes, signal.SIGCONT)

    def new_database(self):
        """Create an empty database, and return its URL, which holds no password."""
        name = f"log{next(self._numbers)}"
        self.execute(f"CREATE DATABASE {name}")
        return f"postgresql://mpcd@127.0.0.1:{self.port}/{name}"

    def execute(self, statement, url=None):
        url = url or f"postgresql://mpcd@127.0.0.1:{self.port}/postgres"
        with psycopg.connect(url, password=self.password, autocommit=True) as connection:
            cursor = connection.execute(statement)
            return cursor.fetchall() if cursor.description else None

    def _create(self):
        login = ["--auth=trust"]
        if self.password:
            (self._folder / "password").write_text(self.password)
            (self._folder / "password").chmod(0o644)
            login = ["--auth=scram-sha-256", "--pwfile", self._folder / "password"]
        if self._primary:
            source = f"--dbname=postgresql://mpcd@127.0.0.1:{self._primary.port}"
            self._run("pg_basebackup", source, "-R", "--checkpoint=fast", "--no-sync")
        else:
            text = ["--encoding=UTF8", "--locale=C"]
            self._run("initdb", "--username=mpcd", "--no-sync", *text, *login)
        with (self._data / "postgresql.conf").open("a") as settings:
            settings.write(
                f"listen_addresses = '127.0.0.1'\nport = {self.port}\n"
                f"unix_socket_directories = ''\nfsync = {self._durable}\n"
            )

    def _run(self, program, *arguments):
        command = [self._programs / program, "--pgdata", self._data, *arguments]
        done = subprocess.run(
            command, cwd=self._folder, capture_output=True, text=True, **self._user
        )
        if done.returncode:
            raise RuntimeError(f"{program} failed: {done.stdout}{done.stderr}")


def _signal(processes, number):
    for process in processes:
        with suppress(psutil.NoSuchProcess):
            process.send_signal(number)


@contextmanager
def pgbouncer(server, url, mode, pool_size):
    """Put a real PgBouncer in front of a server, and give the URL that leads through it."""
    program = shutil.which("pgbouncer", path=f"{os.environ['PATH']}:/usr/sbin")
    if program is None:
        (pytest.fail if os.environ.get("CI") else pytest.skip)("PgBouncer is not installed")
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    settings = server._folder / f"pgbouncer-{port}.ini"
    settings.write_text(
        f"[databases]\n* = host=127.0.0.1 port={server.port} user=mpcd\n[pgbouncer]\n"
        f"listen_addr = 127.0.0.1\nlisten_port = {port}\nunix_socket_dir =\nauth_type = any\n"
        f"pool_mode = {mode}\ndefault_pool_size = {pool_size}\nserver_login_retry = 1\n"
    )
    settings.chmod(0o644)
    with subprocess.Popen([program, settings], stderr=subprocess.PIPE, **server._user) as pooler:
        try:
            assert any(b"process up" in line for line in pooler.stderr), "PgBouncer did not start"
            threading.Thread(target=pooler.stderr.read, daemon=True).start()
            yield url.replace(str(server.port), str(port))
        finally:
            pooler.kill()


def eventually(condition):
    """Postgres frees a lock a moment after its holder has hung up."""
    return any(condition() for _ in range(2000))
