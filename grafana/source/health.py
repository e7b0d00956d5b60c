"""Whether the service keeps up."""

from grafana_foundation_sdk.builders.dashboard import Dashboard

from grafana.source.parts import FAULTS, JOB, Column, board, graph, listing, number, window


def series(name: str, *matchers: str) -> str:
    return f"cdlora_{name}{{{', '.join((JOB, *matchers))}}}"


def hourly(name: str, by: str, *matchers: str) -> str:
    return f"3600 * sum by ({by}) (rate({series(f'{name}_total', *matchers)}[$window]))"


def process(query: str) -> str:
    """The standard process metrics, of cdlora's targets alone."""
    return f"sum by (instance) ({query} and on (job, instance) {series('info')})"


def health() -> Dashboard:
    ready = f"(sum(max by (job, shard) ({series('shard_ready')})) or vector(0))"
    held = " or 0 * ".join(f"count by (job, instance) ({series(name)})" for name in ("shard_ready", "info"))
    shards = f"sum by (instance, version) ({series('info')} * on (job, instance) group_left () ({held}))"
    panels = [
        number(
            "Shards not served",
            "Their devices go back to stock ADR if this lasts. /readyz and the log say why.",
            f"sum(max by (job) ({series('shards')})) - {ready}",
            steps=((None, "green"), (1, "red")),
        ).no_value("Down"),
        number("Replicas", "Processes that Prometheus can scrape.", f"count({series('info')})"),
        number(
            "Lag",
            "Age of the newest event when it was read. Beyond a minute, uplinks are only learnt from.",
            f"max({series('lag_seconds')})",
            "s",
            decimals=1,
            steps=((None, "green"), (10, "orange"), (60, "red")),
        ),
        number(
            "Stream gaps",
            "Times in the range that ChirpStack trimmed events before they were read.",
            f"sum(increase({series('stream_gaps_total')}[$__range]))",
            steps=FAULTS,
        ),
        number(
            "Misconfigured devices",
            "A wrong tag or profile, or a mode that the device cannot run. `cdlora doctor` gives the fix.",
            f"sum({series('misconfigured_devices')})",
            steps=FAULTS,
        ),
        number(
            "Paused",
            "Whether all steering is paused.",
            f"max({series('paused')})",
            "bool_yes_no",
            steps=FAULTS,
        ),
        graph(
            "Frames an hour",
            "Unobserved frames were missed by cdlora, not by the gateways; outage frames were sent while "
            "their gateway was down.",
            {"{{result}}": hourly("frames", "result")},
            "short",
            stacked=True,
        ),
        graph(
            "Lag by shard",
            "Age of the newest event.",
            {"shard {{shard}}": f"max by (shard) ({series('lag_seconds')})"},
            "s",
        ),
        graph(
            "Writes to ChirpStack an hour",
            "Failed writes are tried again. Refused: the device is gone, or the key may not change it.",
            {"{{result}}": hourly("api_writes", "result")},
            "short",
            span=8,
        ),
        graph(
            "Writes waiting",
            "Decisions not yet in ChirpStack.",
            {"waiting": f"sum({series('unsent_writes')})"},
            "short",
            span=8,
        ),
        graph(
            "Set aside an hour",
            "Events that were not applied, uplinks left to stock ADR, and devices started afresh.",
            {
                "skipped: {{reason}}": hourly("events_skipped", "reason"),
                "unsupported: {{reason}}": hourly("unsupported_uplinks", "reason"),
                "reset: {{reason}}": hourly("state_resets", "reason"),
            },
            "short",
            span=8,
        ),
        graph(
            "CPU",
            "Cores in use. A replica can use about one.",
            {"{{instance}}": process(f"rate(process_cpu_seconds_total{{{JOB}}}[$window])")},
            "none",
            span=8,
        ),
        graph(
            "Memory",
            "Without Redis's.",
            {"{{instance}}": process(f"process_resident_memory_bytes{{{JOB}}}")},
            "bytes",
            span=8,
        ),
        listing(
            "Replicas and their shards",
            "A replica with no shard stands by.",
            {"instance": "Instance", "version": "Version"},
            [Column("Shards", shards)],
            span=8,
            height=8,
        ),
    ]
    return board("health", "service health", "Whether the service keeps up.", [window("15m")], panels)
