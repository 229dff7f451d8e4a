from enum import StrEnum
from typing import Annotated

import typer

from cradio.cli import options


class Mode(StrEnum):
    REQUEST = "request"
    STREAM = "stream"


def sensor(
    path: options.Config,
    mode: Annotated[
        Mode,
        typer.Option(
            "--mode",
            case_sensitive=False,
            help="Answer each decision, or publish a sweep of every channel in each slot.",
        ),
    ] = Mode.REQUEST,
    partial: Annotated[
        bool,
        typer.Option("--partial", help="Leave requests about other channels to other sensors."),
    ] = False,
    name: Annotated[
        str | None,
        typer.Option("--name", help="Sign each message with this name, as in source.sensors."),
    ] = None,
    seed: options.Seed = None,
) -> None:
    """Serve a source to a controller over MQTT.

    CONFIG gives the source, the [mqtt] broker, and as its node that of the controller.
    """
    from cradio.background.signals import run_until_stopped
    from cradio.daemon import config, logs
    from cradio.settings import registry

    loaded = config.load(path, seed=seed)
    serve = registry.load("sensors", "mqtt", "sensor")
    with logs.configured(loaded.settings.log):
        run_until_stopped(serve(loaded, mode=mode.value, partial=partial, name=name))
