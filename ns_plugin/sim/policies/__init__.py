"""The registry of policies. To add one, subclass `base.SimulatedPolicy` and name it here."""

from ns_plugin.errors import InputError
from ns_plugin.sim.policies import caasi, channel_plan, hindsight, on_device, sdk, service, stock
from ns_plugin.sim.policies.base import SimulatedPolicy

POLICIES: dict[str, type[SimulatedPolicy]] = {
    "bayes": service.BayesPolicy,
    "bayes-channels": channel_plan.BayesWithChannelPlan,
    "cucb": service.CucbPolicy,
    "bayes-hybrid": sdk.BayesHybrid,
    "bayes-distributed": sdk.BayesDistributed,
    "chirpstack": stock.ChirpStackAdr,
    "chirpstack-15": stock.ChirpStack15,
    "adr-plus": stock.AdrPlus,
    "tts": stock.ThingsStack,
    "d-lora": on_device.DLoRa,
    "cd-lora": caasi.CdLoRa,
    "caasi-adr": caasi.CaasiAdr,
    "naive-mab": on_device.NaiveMab,
    "mix-mab": on_device.MixMabPolicy,
    "random": on_device.Random,
    "best-fixed": hindsight.BestFixed,
    "oracle": hindsight.Oracle,
}


def policy_named(name: str) -> type[SimulatedPolicy]:
    if name not in POLICIES:
        raise InputError(f"policy {name!r} is unknown: use one of {', '.join(POLICIES)}")
    return POLICIES[name]
