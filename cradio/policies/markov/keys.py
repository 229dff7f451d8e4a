"""The checkpoint keys of `markov`'s dataclasses, each with the field that it stores.

The keys are part of the checkpoint format and must not change. The fields may be renamed.
"""

from collections.abc import Mapping
from copy import copy
from typing import Any, Final

CHAIN_KEYS: Final = {
    "counts": "counts",
    "p01": "p01",
    "p10": "p10",
    "hoped_p01": "optimistic_p01",
    "hoped_p10": "optimistic_p10",
    "until_fit": "until_fit",
}
TREND_KEYS: Final = {"excess": "excess", "variance": "variance", "evidence": "evidence"}
GAIN_KEYS: Final = {"agreement": "agreement", "weight": "weight", "value": "value"}
FORECAST_KEYS: Final = {
    "p01": "p01",
    "p10": "p10",
    "belief": "belief",
    "slot": "slot",
    "busy_reward": "busy_reward",
    "idle_reward": "idle_reward",
}
REVIEW_KEYS: Final = {
    "observations": "observations",
    "slot": "slot",
    "best_mean": "best_mean",
    "trust": "trust",
    "resting": "excluded",
}


def stored_fields(instance: object, keys: Mapping[str, str]) -> dict[str, Any]:
    return {key: copy(getattr(instance, name)) for key, name in keys.items()}


def field_values(stored: Mapping[str, Any], keys: Mapping[str, str]) -> dict[str, Any]:
    """The keyword arguments that make the dataclass again."""
    return {name: copy(stored[key]) for key, name in keys.items()}
