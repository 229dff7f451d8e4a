"""One run's timing and addresses, on which the flowgraph and cradio's settings must agree."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Final

from testbed import scene

NODE: Final = "testbed"
TOPIC: Final = f"cradio/{NODE}"
PAYLOAD_BYTES: Final = 16

_PATIENCE_SLOTS = 5


@dataclass(frozen=True)
class Plan:
    seed: int
    slots: int
    slot_seconds: float
    ignores_grants: bool
    """Whether the links also send where cradio says `busy`. They still keep the quiet time."""
    broker_port: int
    samples_address: str
    command_addresses: dict[str, str]
    scene_name: str = "easy"
    recording: Sequence[str] = ()
    """As `Scene` takes it."""

    def script(self, slots: float | None = None) -> scene.Scene:
        return scene.Scene(self.seed, slots or self.slots, self.scene_name, self.recording)

    @property
    def speed(self) -> float:
        """The factor by which the scene's rates and frequency offsets are multiplied."""
        return scene.SLOT_SECONDS / self.slot_seconds

    @property
    def quiet_seconds(self) -> float:
        return self.slot_seconds / 10

    @property
    def lag_seconds(self) -> float:
        return self.slot_seconds / 15

    @property
    def retune_seconds(self) -> float:
        """It covers the way of the command to both ends, and their synthesizers' settling."""
        return self.slot_seconds / 30

    @property
    def patience_seconds(self) -> float:
        return _PATIENCE_SLOTS * self.slot_seconds

    @property
    def cradio_slots(self) -> int:
        """cradio runs on after the links have stopped, to get their last acknowledgements."""
        return self.slots + 2 * _PATIENCE_SLOTS
