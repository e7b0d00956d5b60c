"""The control API as another program meets it."""

import subprocess
import sys
import tomllib
from importlib import metadata
from pathlib import Path

import grpc
import pytest
from google.protobuf.descriptor_pb2 import FileDescriptorProto
from grpc_health.v1 import health_pb2, health_pb2_grpc
from grpc_reflection.v1alpha import reflection_pb2, reflection_pb2_grpc
from packaging.requirements import Requirement
from packaging.version import Version

from ns_plugin.control.server import SERVICE, check_exposure
from ns_plugin.control.v1 import control_pb2 as pb
from ns_plugin.control.v1 import control_pb2_grpc
from ns_plugin.errors import InputError
from ns_plugin.service.settings import Settings
from tests.control.rig import operated
from tests.support.aio import in_loop, until
from tests.support.service import running
from tests.support.tls import write_certificate

ROOT = Path(__file__).parents[2]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
TOKEN = "0123456789abcdef"


def connect(service):
    return grpc.aio.insecure_channel(f"127.0.0.1:{service.control_port}", [("grpc.enable_http_proxy", 0)])


async def code_of(call):
    with pytest.raises(grpc.aio.AioRpcError) as failure:
        await call
    return failure.value.code()


def declared(name):
    lines = PROJECT["dependencies"] + PROJECT["optional-dependencies"]["test"]
    return next(r.specifier for r in map(Requirement, lines) if r.name == name)


def test_the_generated_code_is_current(tmp_path):
    for generator in ("grpcio-tools", "mypy-protobuf"):
        assert metadata.version(generator) in declared(generator), "install the test extra"
    subprocess.run([sys.executable, ROOT / "proto/generate.py", tmp_path], check=True)
    made = list(tmp_path.rglob("control_*"))
    assert len(made) == 4
    for path in made:
        assert path.read_text() == (ROOT / path.relative_to(tmp_path)).read_text(), "run proto/generate.py"


def test_the_generated_code_asks_for_no_more_than_the_floors():
    source = Path(pb.__file__).read_text()
    needs = {
        "protobuf": source.partition("Protobuf Python Version: ")[2].split()[0],
        "grpcio": control_pb2_grpc.GRPC_GENERATED_VERSION,
    }
    for name, version in needs.items():
        (floor,) = [clause.version for clause in declared(name) if clause.operator == ">="]
        assert Version(floor) >= Version(version)


@in_loop
async def test_pages_cover_every_shard_from_any_replica(cdlora, redis_server):
    settings = {"source": "redis", "shards": 2, "poll_s": 0.02}
    async with (
        operated(cdlora, redis_server, 11, settings=settings) as site,
        running(site.server, redis_server.url, **settings) as second,
        connect(second) as channel,
    ):
        await site.play(1)
        stub, request, pages = (
            control_pb2_grpc.ControlServiceStub(channel),
            pb.ListDevicesRequest(page_size=3),
            [],
        )
        while not pages or request.page_token:
            page = await stub.ListDevices(request)
            pages.append([device.dev_eui for device in page.devices])
            request.page_token = page.next_page_token
        assert list(map(len, pages)) == [3, 3, 3, 2] and page.total == 11
        assert [eui for euis in pages for eui in euis] == site.euis

        codes = grpc.StatusCode
        for bad in ({"page_token": "ü"}, {"page_token": "AAAA"}, {"order": 9}):
            assert await code_of(stub.ListDevices(pb.ListDevicesRequest(**bad))) is codes.INVALID_ARGUMENT
        assert await code_of(stub.GetDevice(pb.GetDeviceRequest(dev_eui="00" * 8))) is codes.NOT_FOUND
        assert await code_of(stub.SetMode(pb.SetModeRequest(mode="observe")).read()) is codes.INVALID_ARGUMENT

        await stub.Pause(pb.PauseRequest())
        assert (await cdlora.json("status"))["paused"]


@in_loop
async def test_health_is_open_and_follows_faults_while_the_rest_needs_the_token(cdlora, redis_server):
    settings = {"control_token": TOKEN, "discovery_s": 0.1}
    async with operated(cdlora, redis_server, 1, settings=settings) as site, connect(site.service) as channel:
        reflect = reflection_pb2_grpc.ServerReflectionStub(channel).ServerReflectionInfo
        question = [reflection_pb2.ServerReflectionRequest(file_containing_symbol=SERVICE)]
        assert await code_of(reflect(iter(question)).read()) is grpc.StatusCode.UNAUTHENTICATED
        reply = await reflect(iter(question), metadata=[("authorization", f"Bearer {TOKEN}")]).read()
        files = map(FileDescriptorProto.FromString, reply.file_descriptor_response.file_descriptor_proto)
        assert "SetMode" in [method.name for file in files for one in file.service for method in one.method]

        assert "wants a token" in await cdlora.refusal("pause")
        assert "refuses the token" in await cdlora.refusal(
            "mode", "observe", "--all", "--control-token", "no"
        )
        signed = ("--control-token", TOKEN)
        assert not (await cdlora.json("status", *signed))["paused"] and not (await site.application()).tags

        def health_is(status):
            async def check():
                request = health_pb2.HealthCheckRequest(service=SERVICE)
                return (await health_pb2_grpc.HealthStub(channel).Check(request)).status == status

            return until(check)

        await health_is(health_pb2.HealthCheckResponse.SERVING)
        await site.play(1)
        await site.server.stop()
        await health_is(health_pb2.HealthCheckResponse.NOT_SERVING)
        assert (await cdlora("status", *signed)).code == 1
        assert site.server.server in await cdlora.refusal("mode", "observe", "--all", *signed)
        assert (await cdlora.json("device", site.euis[0], *signed))["tagged_mode"] == ""


@in_loop
async def test_tls(cdlora, redis_server, tmp_path):
    cert, key = write_certificate(tmp_path)
    settings = {"control_tls_cert": cert, "control_tls_key": key}
    async with operated(cdlora, redis_server, 1, settings=settings) as site:
        address = f"127.0.0.1:{site.service.control_port}"
        assert "is ready" in await cdlora.text("status", "--control-ca-cert", cert)
        assert "--control-ca-cert" in await cdlora.refusal("status", "--control", f"https://{address}")
        assert "https://" in await cdlora.refusal("status")

        for changes, cause in [
            ({"control_listen": address}, "choose another with --control-listen"),
            ({"control_tls_cert": cert}, "needs control_tls_key"),
            ({"control_tls_cert": key, "control_tls_key": cert}, "not a certificate and its key"),
        ]:
            with pytest.raises(InputError, match=cause):
                async with running(site.server, redis_server.url, **changes):
                    pass


@pytest.mark.parametrize("address", ["0.0.0.0:1", ":1", "[::]:1", "192.0.2.1:1", "localhost.example:1"])
def test_beyond_loopback_needs_a_real_token(address):
    for token in (None, "short"):
        with pytest.raises(InputError, match="needs a token"):
            check_exposure(Settings(control_listen=address, control_token=token))
    check_exposure(Settings(control_listen=address, control_token=TOKEN))


@pytest.mark.parametrize("address", [Settings().control_listen, "localhost:1", "[::1]:1", "127.0.0.2:1"])
def test_loopback_needs_none(address):
    assert check_exposure(Settings(control_listen=address)) is None
