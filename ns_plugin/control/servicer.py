"""The control API's methods. A mistake of the caller's is raised as `InputError`."""

import asyncio
import contextlib
from collections import defaultdict
from collections.abc import AsyncIterator, Callable, Iterable
from typing import Any

import grpc
import structlog

from ns_plugin import __version__
from ns_plugin.control import devices, inventory
from ns_plugin.control.applied_plans import note_applied
from ns_plugin.control.cells import list_cells
from ns_plugin.control.channel_plans import mark_weak, read_networks, weak_channels
from ns_plugin.control.detail import add_detail
from ns_plugin.control.explain import explain
from ns_plugin.control.names import NotFound, is_called, parse_eui, parse_gateway
from ns_plugin.control.snapshot import NoSnapshotYet, SnapshotCache
from ns_plugin.control.switch import Switch, ruling_for
from ns_plugin.control.trials import list_trials
from ns_plugin.control.uninstall import Uninstall
from ns_plugin.control.v1 import control_pb2 as pb
from ns_plugin.control.v1.control_pb2_grpc import ControlServiceServicer
from ns_plugin.errors import InputError
from ns_plugin.service.runner import Context
from ns_plugin.store.codec import Record
from ns_plugin.store.connect import REDIS_ERRORS
from ns_plugin.store.shard import Reallocate, Request, Reset, Shard

log = structlog.get_logger()

RESET_CHUNK = 1000
#: `GetDevice` answers from the store alone if ChirpStack takes longer than this.
TAGS_S = 3.0


class Control(ControlServiceServicer):
    def __init__(self, context: Context, fault: Callable[[], str]) -> None:
        self._context, self._fault = context, fault
        self._store, self._client, self._rules = context.store, context.client, context.rules
        self._writing = asyncio.Lock()
        self.snapshots = SnapshotCache(context.store, context.rules)

    async def GetStatus(self, request: pb.GetStatusRequest, context: Any) -> pb.GetStatusResponse:
        status = pb.GetStatusResponse(
            version=__version__,
            fault=self._fault(),
            paused=self._rules.paused,
            server=self._client.address,
            source=self._context.settings.source,
            tenant_id=self._client.tenant_id,
        )
        with contextlib.suppress(NoSnapshotYet, *REDIS_ERRORS):  # the fault tells of Redis
            status.paused = await self._store.paused()
            status.unsent_writes = sum([await shard.unsent_count() for shard in self._store.shards])
            if request.count_devices:
                status.weak_channels.extend(weak_channels(await read_networks(self._store)))
                status.statuses.update((await self.snapshots.get()).overview.statuses)
        return status

    async def GetOverview(self, request: pb.GetOverviewRequest, context: Any) -> pb.GetOverviewResponse:
        reply = pb.GetOverviewResponse()
        reply.CopyFrom((await self.snapshots.get()).overview)
        self._warn_if_paused(reply.trials)
        return reply

    async def ListDevices(self, request: pb.ListDevicesRequest, context: Any) -> pb.ListDevicesResponse:
        if request.page_token if request.cached else request.skip:
            raise InputError("a cached list is paged by skip, and any other by page_token: use that one")
        await self._find_profile(request.filter)
        if request.cached:
            snapshot = await self.snapshots.get()
            page = await snapshot.devices.list_devices(self._store, request)
            page.as_of.CopyFrom(snapshot.overview.as_of)
            page.applications.extend(snapshot.overview.applications)
        else:
            page = await devices.list_devices(self._store, self._rules, request)
        if not page.total:
            await self._check_application(request.filter.application)
        return page

    async def GetDevice(self, request: pb.GetDeviceRequest, context: Any) -> pb.GetDeviceResponse:
        dev_eui = parse_eui(request.dev_eui)
        record = await self._record(dev_eui)
        network = (await devices.networks_of(self._store, {dev_eui: record}))[dev_eui]
        reply = explain(dev_eui, record, self._rules, network)
        add_detail(reply, record, self._rules, network, request.all_settings)
        with contextlib.suppress(grpc.aio.AioRpcError, TimeoutError):
            async with asyncio.timeout(TAGS_S):
                device = await self._client.get("device", dev_eui)
                application = await self._client.get("application", device.application_id)
                profile = await self._client.get("profile", device.device_profile_id)
            reply.tagged_mode = ruling_for(self._rules, dev_eui, application, profile, device).options.mode
        return reply

    def SetMode(self, request: pb.SetModeRequest, context: Any) -> AsyncIterator[pb.Progress]:
        return self._write("set a mode", Switch(self._context, request).run())

    def Uninstall(self, request: pb.UninstallRequest, context: Any) -> AsyncIterator[pb.Progress]:
        discovery_s = self._context.settings.discovery_s
        job = Uninstall(self._client, self._store, discovery_s, in_service=True, dry_run=request.dry_run)
        return self._write("uninstalled", job.run())

    async def ListTrials(self, request: pb.ListTrialsRequest, context: Any) -> pb.ListTrialsResponse:
        trials = await list_trials(self._store.records(), request.application)
        if not trials:
            await self._check_application(request.application)
        self._warn_if_paused(trials)
        return pb.ListTrialsResponse(trials=trials)

    async def ResetLearning(self, request: pb.ResetLearningRequest, context: Any) -> pb.ResetLearningResponse:
        if bool(request.dev_euis) == request.HasField("filter"):
            raise InputError("say what to reset: DevEUIs, or else --application, --profile or --all")
        dev_euis = sorted({parse_eui(text) for text in request.dev_euis})
        for dev_eui in dev_euis:
            await self._record(dev_eui)
        if not dev_euis:
            await self._find_profile(request.filter)
            matches = devices.matcher(request.filter, self._rules)
            dev_euis = [eui async for eui, record in self._store.records() if matches(eui, record)]
        if not dev_euis:
            await self._check_application(request.filter.application)
        if not request.dry_run:
            by_shard = defaultdict(list)
            for dev_eui in dev_euis:
                by_shard[self._store.shard_of(dev_eui)].append(dev_eui)
            for shard, own in by_shard.items():
                for start in range(0, len(own), RESET_CHUNK):
                    await _ask(shard, Reset(own[start : start + RESET_CHUNK]))
            log.info("an operator reset learning", devices=len(dev_euis))
        return pb.ResetLearningResponse(devices=len(dev_euis), dry_run=request.dry_run)

    async def GetCaasi(self, request: pb.GetCaasiRequest, context: Any) -> pb.GetCaasiResponse:
        gateways = {*map(parse_gateway, request.gateways)}
        if not request.cached:
            cells = await list_cells(self._store, gateways)
            mark_weak(cells, weak_channels(await read_networks(self._store)))
            return pb.GetCaasiResponse(cells=cells)
        snapshot = await self.snapshots.get()
        cells = [cell for cell in snapshot.cells if not gateways or cell.gateway in gateways]
        if missing := sorted(gateways - {cell.gateway for cell in cells}):
            raise NotFound(f"gateway {missing[0]} is no device's best: `cdlora caasi` lists those that are")
        return pb.GetCaasiResponse(cells=cells, as_of=snapshot.overview.as_of)

    async def RunCaasi(self, request: pb.RunCaasiRequest, context: Any) -> pb.RunCaasiResponse:
        gateways = sorted({*map(parse_gateway, request.gateways)})
        cells = await list_cells(self._store, gateways)
        for shard in self._store.shards:
            await _ask(shard, Reallocate(gateways, survey=request.survey))
        return pb.RunCaasiResponse(cells=len(cells), devices=sum(cell.assigned for cell in cells))

    async def GetChannelPlans(
        self, request: pb.GetChannelPlansRequest, context: Any
    ) -> pb.GetChannelPlansResponse:
        snapshot = await self.snapshots.get()
        plans, as_of = await asyncio.to_thread(snapshot.channels.plans), snapshot.overview.as_of
        return pb.GetChannelPlansResponse(plans=plans, as_of=as_of, tenant_id=self._client.tenant_id)

    async def NoteChannelPlan(
        self, request: pb.NoteChannelPlanRequest, context: Any
    ) -> pb.NoteChannelPlanResponse:
        await note_applied(self._store, request)
        self.snapshots.expire()
        log.info("an operator changed the channels", drop_hz=list(request.drop_hz), undone=request.undone)
        return pb.NoteChannelPlanResponse()

    async def Pause(self, request: pb.PauseRequest, context: Any) -> pb.PauseResponse:
        return pb.PauseResponse(paused=await self._set_paused(True))

    async def Resume(self, request: pb.ResumeRequest, context: Any) -> pb.ResumeResponse:
        return pb.ResumeResponse(paused=await self._set_paused(False))

    async def _set_paused(self, paused: bool) -> bool:
        await self._store.set_paused(paused)
        self._rules.paused = paused
        self.snapshots.expire()
        log.info("an operator paused steering" if paused else "an operator resumed steering")
        return paused

    def _warn_if_paused(self, trials: Iterable[pb.Trial]) -> None:
        for trial in trials:
            if self._rules.paused and not trial.ended:
                trial.warnings.append("steering is paused, so both groups are on stock ADR")

    async def _write(self, action: str, job: AsyncIterator[pb.Progress]) -> AsyncIterator[pb.Progress]:
        """One job at a time, so that no mode is set while an uninstall runs."""
        async with self._writing:
            async for progress in job:
                if progress.HasField("report") and not progress.report.dry_run:
                    log.info(f"an operator {action}", changes=len(progress.report.changes))
                yield progress

    async def _record(self, dev_eui: str) -> Record:
        record = await self._store.record(dev_eui)
        if record is None or not record.region:
            raise NotFound(f"no uplink of {dev_eui} has been seen: `cdlora devices` lists those that were")
        return record

    async def _find_profile(self, wanted: pb.DeviceFilter) -> None:
        """Replace a profile's name in the filter by its id, which is all that records have."""
        if wanted.profile and wanted.profile not in self._context.profiles.known:
            profiles = await inventory.list_profiles(self._client)
            wanted.profile = inventory.find("profile", wanted.profile, profiles).id

    async def _check_application(self, wanted: str) -> None:
        """Where nothing matched, tell a mistyped name from an application that has nothing to show."""
        if wanted:
            applications = await self._client.list_applications()
            if not any(is_called(wanted, item.id, item.name) for item in applications):
                raise inventory.not_found("application", wanted, applications)


async def _ask(shard: Shard, request: Request) -> None:
    if not await shard.request(request):
        raise InputError("too many requests are waiting: see `cdlora status`, and try again later")
