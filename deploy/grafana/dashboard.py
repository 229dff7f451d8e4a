"""Prints the dashboard. `make dashboard` stores it as cradio.json."""

import json
import sys

from panels import DATASOURCE, Json, bars, graph, lamp, lay_out, stat, timeline

NODE = "{{node}}"
CHANNEL = "{{node}} {{channel}}"
LINK = "{{node}} {{link}}"
NO_LINKS = "No links on these nodes"
NO_FORECAST = "Only for the policy forecast"
NO_RULES = "No such rules on these nodes"
NO_SENSORS = "No MQTT sensors on these nodes"
NO_RADIO = "No radio on these nodes"


def of_nodes(expr: str, info: str = 'cradio_info{node=~"$node"}') -> str:
    """Keep the chosen nodes, and add their name, which only `cradio_info` carries."""
    one_each = f"topk by (job, instance) (1, group by (job, instance, node) ({info}))"
    return f"({expr}) * on (job, instance) group_left (node) {one_each}"


def rate(counter: str) -> str:
    """A crash sets counters back to the checkpoint, which a bare rate() would draw as a spike."""
    window = f"cradio_{counter}[$__rate_interval]"
    return f"(rate({window}) unless resets({window}) > 0)"


def per_slot(expr: str, label: str) -> str:
    return f"{expr} / ignoring ({label}) group_left () {rate('slots_total')}"


def lateness(quantile: float) -> str:
    buckets = "rate(cradio_slot_lateness_seconds_bucket[$__rate_interval])"
    return of_nodes(f"histogram_quantile({quantile}, {buckets})")


def gauge(name: str) -> str:
    return of_nodes(f"cradio_{name}")


THROUGHPUT = of_nodes(f"8 * {rate('throughput_bytes_total')}")
MISSED = of_nodes(
    f"sum without (reason) {rate('missed_slots_total')} / {rate('slots_total')}",
)
IDLE = of_nodes(
    f"sum without (channel) {rate('channel_idle_total')}"
    f" / sum without (channel) {rate('channel_selected_total')}"
)
OBSERVED = "sum without (channel) (cradio_channel_selected_total)"

HEALTH = [
    lamp(
        "Daemon",
        "Whether Prometheus can scrape it. A node stays listed for a day after it was last seen.",
        of_nodes("up", 'last_over_time(cradio_info{node=~"$node"}[1d])'),
        bad="down",
        good="up",
    ),
    lamp("Source", "Whether slots are being observed.", gauge("source_up"), "down", "up"),
    lamp(
        "Checkpoint",
        "Whether the last checkpoint was written.",
        gauge("checkpoint_ok"),
        bad="failing",
        good="written",
        absent="not kept",
    ),
    stat(
        "Unresponsive channels",
        "Channels that are set aside, as their sensors do not answer.",
        "short",
        of_nodes("sum without (channel) (cradio_channel_silent)"),
        (1, "orange"),
    ),
    stat(
        "Blocked channels",
        "Channels that an operator has blocked.",
        "short",
        of_nodes("sum without (channel) (cradio_channel_blocked)"),
        (1, "orange"),
    ),
    stat("Slot rate", "Slots a second, missed ones too.", "hertz", of_nodes(rate("slots_total"))),
    stat(
        "Missed slots",
        "The share of slots with no trustworthy observation.",
        "percentunit",
        MISSED,
        (0.05, "orange"),
        (0.2, "red"),
    ),
    stat(
        "Uptime",
        "Time since the process started.",
        "s",
        of_nodes("time() - process_start_time_seconds"),
    ),
]

SCORES = [
    [
        graph("Throughput", "What the idle slots could carry.", "bps", {NODE: THROUGHPUT}),
        graph("Idle share", "The share of observed slots found idle.", "percentunit", {NODE: IDLE}),
    ],
    [
        graph(
            "Regret",
            "Reward lost to the best fixed channel; below zero, the policy beats it. The basis "
            "says how that channel is known: exact, hindsight or estimated.",
            "short",
            {"{{node}} ({{basis}})": gauge("regret")},
        ),
        graph(
            "Regret / ln t",
            "t is the number of observed slots. This levels off where regret grows "
            "logarithmically, as ASR's should.",
            "short",
            {
                "{{node}} ({{basis}})": of_nodes(
                    f"cradio_regret / ignoring (basis) group_left ln({OBSERVED} > 1)"
                )
            },
        ),
    ],
]

LINKS = [
    [
        graph(
            "Goodput",
            "What each link has acknowledged as delivered, beside what the grants could carry.",
            "bps",
            {
                LINK: of_nodes(f"8 * {rate('link_delivered_bytes_total')}"),
                "{{node}} estimate": THROUGHPUT,
            },
        ),
        graph(
            "Harm",
            "The share of each link's grants after which that channel was next sensed busy.",
            "percentunit",
            {
                LINK: of_nodes(
                    f"{rate('link_busy_after_grant_total')} / {rate('link_rechecked_grants_total')}"
                )
            },
            absent=NO_LINKS,
        ),
        graph(
            "Grants",
            "The share of slots in which each link was allowed to send.",
            "percentunit",
            {LINK: of_nodes(per_slot(rate("link_grants_total"), "link"))},
            absent=NO_LINKS,
        ),
        graph(
            "Delivery",
            "The share of each link's packets that arrived.",
            "percentunit",
            {LINK: of_nodes(f"{rate('link_delivered_total')} / {rate('link_sent_total')}")},
            absent="No acknowledgements on these nodes",
        ),
    ],
    [
        timeline(
            "Channel of each link",
            "At each scrape.",
            "{{node}} {{link}} {{channel}}",
            gauge("link_channel"),
        )
    ],
]

REFUSALS = [
    [
        graph(
            "Refused grants",
            "Links without a grant to send, per slot and by reason.",
            "short",
            {"{{node}} {{why}}": of_nodes(per_slot(rate("refused_grants_total"), "why"))},
            absent=NO_LINKS,
        ),
        graph(
            "Airtime left",
            "What each link may still be granted under each duty cycle.",
            "s",
            {"{{node}} {{link}} rule {{rule}}": gauge("rule_airtime_left_seconds")},
            absent=NO_RULES,
        ),
        graph(
            "Hold-off left",
            "The time until a channel that was sensed busy may be granted again.",
            "s",
            {CHANNEL: gauge("channel_hold_off_left_seconds")},
            absent=NO_RULES,
        ),
        graph(
            "Permit left",
            "The time until a rule's permit ends.",
            "s",
            {"{{node}} rule {{rule}}": gauge("rule_permit_left_seconds")},
            absent=NO_RULES,
        ),
    ],
    [
        timeline(
            "Waiting",
            "The node grants nothing, for example until the grants of an earlier run have ended.",
            NODE,
            gauge("held"),
            ("waiting", "orange"),
        ),
        timeline(
            "Sensors",
            "Whether each sensor gives usable messages.",
            "{{node}} {{sensor}}",
            gauge("sensor_up"),
            ("up", "green"),
        ),
        graph(
            "Sensors' disagreement",
            "The share of a sensor's observations that another sensor contradicted.",
            "percentunit",
            {
                "{{node}} {{sensor}}": of_nodes(
                    f"{rate('sensor_disagreements_total')} / {rate('sensor_observations_total')}"
                )
            },
            absent=NO_SENSORS,
        ),
    ],
]

CHOICES = [
    [
        timeline(
            "Channel in use",
            "The choice at each scrape. Shorter visits show in the share of slots.",
            CHANNEL,
            gauge("current_channel"),
        )
    ],
    [
        timeline(
            "Blocks",
            "Channels that an operator has blocked. They are neither chosen nor granted.",
            CHANNEL,
            gauge("channel_blocked"),
            ("blocked", "red"),
        ),
        timeline(
            "Pins",
            "Links that an operator holds on a channel.",
            "{{node}} {{link}} {{channel}}",
            gauge("link_pinned"),
            ("pinned", "blue"),
        ),
    ],
    [
        graph(
            "Share of slots",
            "The share of slots that were observed on each channel.",
            "percentunit",
            {CHANNEL: of_nodes(per_slot(rate("channel_selected_total"), "channel"))},
        ),
        graph(
            "Switches",
            "Changes of channel, and restarts after the policy found that a channel had changed.",
            "cpm",
            {
                "{{node}} switches": of_nodes(f"60 * {rate('switches_total')}"),
                "{{node}} restarts": of_nodes(f"60 * {rate('policy_restarts_total')}"),
            },
        ),
        timeline(
            "Phase",
            "Why the policy is on its channel, at each scrape.",
            "{{node}} {{phase}}",
            gauge("phase"),
        ),
    ],
]

BELIEFS = [
    [
        graph(
            "Mean reward",
            "The policy's own estimate for each channel.",
            "short",
            {CHANNEL: gauge("policy_mean")},
            absent="This policy keeps no means",
        ),
        graph(
            "Samples owed",
            "How many more samples ASR wants of a channel before it exploits again.",
            "short",
            {CHANNEL: gauge("asr_samples_owed")},
            absent="Only for the policy asr",
        ),
        graph(
            "Belief",
            "The chance that a channel is idle now, as the policy markov sees it.",
            "percentunit",
            {CHANNEL: gauge("markov_belief")},
            absent="Only for the policy markov",
        ),
    ],
    [
        graph(
            "Forecast",
            "The chance that a channel is idle in the next slot, at each scrape.",
            "percentunit",
            {CHANNEL: gauge("forecast_chance")},
            absent=NO_FORECAST,
        ),
        graph(
            "Forecast error",
            "How far recent chances were from the share that came true, and their mean squared "
            "error (the Brier score). Both are 0 at best; a coin's Brier score is 0.25.",
            "short",
            {
                "{{node}} calibration": gauge("forecast_calibration_error"),
                "{{node}} Brier score": gauge("forecast_brier_score"),
            },
            absent=NO_FORECAST,
        ),
        graph(
            "Periods",
            "The period found in a channel, in slots, or 0 for none.",
            "short",
            {CHANNEL: gauge("forecast_period_slots")},
            absent=NO_FORECAST,
        ),
        graph(
            "Channels heard",
            "Channels that are heard well enough to be forecast without being tried.",
            "short",
            {NODE: gauge("forecast_heard_channels")},
            absent=NO_FORECAST,
        ),
    ],
    [
        bars(title, f"{about}, over the whole run.", "percentunit", CHANNEL, gauge(name))
        for title, about, name in (
            ("Seen idle", "The idle share of a channel's observed slots", "channel_idle_ratio"),
            ("Busy to idle (p01)", "How often a busy slot was followed by idle", "channel_p01"),
            ("Idle to busy (p10)", "How often an idle slot was followed by busy", "channel_p10"),
        )
    ],
]

RADIO_AND_CLOCK = [
    [
        graph(
            "Levels",
            "Each channel's last level. Above its threshold it is busy. Levels are uncalibrated.",
            "dB",
            {
                CHANNEL: gauge("channel_level_db"),
                f"{CHANNEL} threshold": gauge("threshold_db"),
                f"{CHANNEL} noise floor": gauge("noise_floor_db"),
            },
            absent=NO_RADIO,
        ),
        graph(
            "Clipping",
            "The share of samples at full scale. It makes every channel busy: lower the gain.",
            "percentunit",
            {NODE: gauge("radio_clipping_ratio")},
            absent=NO_RADIO,
        ),
        graph(
            "Retune time",
            "From the start of a retune to the first fresh samples.",
            "s",
            {NODE: gauge("radio_retune_seconds")},
            absent=NO_RADIO,
        ),
        graph(
            "Radio faults",
            "Overflows, where the host fell behind the radio, and reconnections.",
            "cpm",
            {
                "{{node}} overflows": of_nodes(f"60 * {rate('radio_overflows_total')}"),
                "{{node}} reconnects": of_nodes(f"60 * {rate('radio_reconnects_total')}"),
            },
            absent=NO_RADIO,
        ),
    ],
    [
        graph(
            "Slot lateness",
            "How long after its deadline a slot began.",
            "s",
            {"{{node}} median": lateness(0.5), "{{node}} 99th percentile": lateness(0.99)},
        ),
        graph(
            "Missed slots by reason",
            "As a share of all slots.",
            "percentunit",
            {"{{node}} {{reason}}": of_nodes(per_slot(rate("missed_slots_total"), "reason"))},
        ),
        graph(
            "Rejected MQTT messages",
            "Reports that never reached the policy.",
            "cpm",
            {"{{node}} {{reason}}": of_nodes(f"60 * {rate('mqtt_rejected_messages_total')}")},
            absent="No MQTT source on these nodes",
        ),
        graph(
            "Memory",
            "Resident memory, which should stay flat.",
            "bytes",
            {NODE: of_nodes("process_resident_memory_bytes")},
        ),
    ],
]

FLEET = [
    bars("Throughput by node", "What the idle slots could carry.", "bps", NODE, THROUGHPUT),
    bars("Idle share by node", "Of the observed slots.", "percentunit", NODE, IDLE),
    bars("Missed slots by node", "As a share of all slots.", "percentunit", NODE, MISSED),
    bars(
        "Regret in 1,000 slots, by node",
        "Over the whole run. Only nodes with the same basis and rewards compare.",
        "short",
        "{{node}} ({{basis}})",
        of_nodes(f"1000 * cradio_regret / ignoring (basis) group_left () ({OBSERVED} > 0)"),
    ),
]

VARIABLES = [
    {"type": "datasource", "name": "datasource", "label": "Data source", "query": "prometheus"},
    {
        "type": "query",
        "name": "node",
        "label": "Nodes",
        "datasource": DATASOURCE,
        "query": "label_values(cradio_info, node)",
        "refresh": 2,
        "sort": 1,
        "multi": True,
        "includeAll": True,
        "allValue": ".+",
        "current": {"text": "All", "value": "$__all"},
    },
]

DASHBOARD: Json = {
    "uid": "cradio",
    "title": "cradio",
    "description": "Health, throughput, regret and channel choices of cradio daemons.",
    "tags": ["cradio"],
    "schemaVersion": 39,
    "editable": True,
    "graphTooltip": 1,
    "refresh": "5s",
    "time": {"from": "now-30m", "to": "now"},
    "templating": {"list": VARIABLES},
    "panels": lay_out(
        {
            "Is it healthy?": [HEALTH],
            "Throughput and regret": SCORES,
            "What do the links deliver?": LINKS,
            "Why is a link silent?": REFUSALS,
            "Which channel, when?": CHOICES,
            "What does it believe of each channel?": BELIEFS,
            "The radio and the slot clock": RADIO_AND_CLOCK,
            "The fleet": [FLEET],
        }
    ),
}

if __name__ == "__main__":
    sys.stdout.write(json.dumps(DASHBOARD, indent=2) + "\n")
