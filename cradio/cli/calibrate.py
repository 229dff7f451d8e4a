from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from cradio.cli import options

if TYPE_CHECKING:
    from cradio.daemon.config import Config

File = Annotated[Path, typer.Argument(metavar="FILE", help="The baseline to write (JSON).")]


def calibrate(path: options.Config, file: File) -> None:
    """Measure a radio's own noise and spurs, for source.baseline.

    Take the antenna off first: any steady signal that the radio hears now is ignored later.
    A node reads the file when it starts.
    """
    from cradio.background.signals import run_until_stopped
    from cradio.cli import output
    from cradio.daemon import config, logs
    from cradio.errors import InputError
    from cradio.sensing.survey import BASELINE_FORMAT, Surveyor
    from cradio.storage.outputs import check_outputs, check_replaceable, write_output

    loaded = config.load(path)
    source = loaded.source
    if not issubclass(source.kind, Surveyor):
        raise InputError(
            f"only a radio has a baseline, and the source in {path} is of kind {source.name!r}"
        )
    check_outputs([file], path)
    check_replaceable(file, f'{{"format": "{BASELINE_FORMAT}"', "a baseline")
    # The settings may already name the baseline that is about to be written or replaced.
    source = replace(source, settings=source.settings.model_copy(update={"baseline": None}))
    with logs.configured(loaded.settings.log):
        measured = run_until_stopped(_measure(replace(loaded, source=source)))
    if measured is None:
        return
    text, notices = measured
    write_output(file, text)
    output.print_notices([*loaded.notices, *notices])
    folder, written = path.absolute().parent, file.absolute()
    setting = written.relative_to(folder) if written.is_relative_to(folder) else written
    output.console().print(
        f'wrote {file}; put the antenna back, and set baseline = "{setting}" under [source]',
        style="green",
        soft_wrap=True,
    )


async def _measure(config: "Config") -> tuple[str, list[str]]:
    from cradio.daemon.assembly import open_source
    from cradio.sensing.survey import Surveyor

    async with open_source(config) as (source, _):
        assert isinstance(source, Surveyor)
        return await source.measure_baseline()
