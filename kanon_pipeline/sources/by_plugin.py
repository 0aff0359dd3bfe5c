"""A file whose suffix is none of ours, and which a plug-in may read."""

import shutil
from contextlib import suppress
from pathlib import Path
from typing import Any

from kanon_pipeline.core.errors import InputError, quoted
from kanon_pipeline.core.failures import plugin_failure, restated
from kanon_pipeline.core.registry import FORMATS
from kanon_pipeline.sources.snapshot import Snapshot
from kanon_pipeline.storage.drafts import draft_folder
from kanon_pipeline.storage.location import Location


def suffixes_of(format: Any) -> tuple[str, ...]:
    return tuple(suffix.lower() for suffix in format.suffixes)


def plugin_for(name: str) -> Any | None:
    """A broken one cannot say its suffixes, so it is blamed only if the file has its name."""
    claiming = {}
    for entry in FORMATS.others():
        if name.lower().endswith(f".{entry.name.lower()}"):
            FORMATS.asked_for(entry.name)
        with suppress(InputError):
            if name.lower().endswith(suffixes_of(plugin := FORMATS.loaded(entry))):
                claiming[entry.name] = plugin
    if len(claiming) > 1:
        raise InputError(f"The formats {quoted(claiming)} all claim {name!r}. Keep only one.")
    return next(iter(claiming.values()), None)


def on_broken_plugins() -> str:
    """To follow an error about a format, in case one of these was meant."""
    for entry in FORMATS.others():
        try:
            FORMATS.loaded(entry)
        except InputError as error:
            return f" {error}"
    return ""


class PluginSource(Snapshot):
    def __init__(self, file: Location, plugin: Any) -> None:
        self.title, self.files, self.stamp = file.name, [file], repr(file.files())
        with draft_folder() as folder:
            path = Path(file.path) if file.local else Path(folder, file.name)
            if not file.local:
                with file.open() as theirs, path.open("wb") as copy:
                    shutil.copyfileobj(theirs, copy)
            with restated(plugin_failure(f"format for {file}")):
                reader = plugin.read(path)
                kinds, batches = reader.schema.types, (batch.columns for batch in reader)
                super().__init__(reader.schema.names, batches, lambda column, _: kinds[column])

    def changed(self) -> bool:
        return repr(self.files[0].files()) != self.stamp
