"""A real nginx before a gRPC server, on loopback."""

import contextlib
import shutil
import subprocess

import pytest

from tests.support.servers import free_port, listening, wait_for

_CONFIG = """
daemon off; master_process off; pid nginx.pid; error_log error.log;
events {{}}
http {{
  client_body_temp_path tmp; proxy_temp_path tmp;
  fastcgi_temp_path tmp; uwsgi_temp_path tmp; scgi_temp_path tmp;
  access_log access.log;
  server {{ listen 127.0.0.1:{port} http2; {locations} }}
}}
"""


class Nginx(contextlib.ExitStack):
    """`locations` is the inside of its `server` block. `address` stays the same through a `restart`."""

    def __init__(self, folder, locations):
        super().__init__()
        self._binary = shutil.which("nginx") or shutil.which("nginx", path="/usr/sbin")
        if not self._binary:
            pytest.skip("nginx is not installed")
        self._folder, self._port = folder / "nginx", free_port()
        self.address = f"127.0.0.1:{self._port}"
        self._folder.mkdir()
        self.restart(locations)

    def restart(self, locations):
        self.close()
        (self._folder / "nginx.conf").write_text(_CONFIG.format(port=self._port, locations=locations))
        command = [self._binary, "-p", self._folder, "-c", "nginx.conf", "-e", "error.log"]
        process = self.enter_context(subprocess.Popen(command))
        self.callback(process.kill)
        wait_for(lambda: process.poll() is not None or listening(self._port), what="nginx")
        assert process.poll() is None, (self._folder / "error.log").read_text()

    def ended_streams(self):
        return (self._folder / "access.log").read_text().count("/api.InternalService/Stream")
