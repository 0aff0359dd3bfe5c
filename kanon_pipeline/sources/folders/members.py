"""The files of a folder that is read as one table: their partition keys, and their columns."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import combinations
from typing import Self
from unicodedata import normalize
from urllib.parse import unquote

from kanon_pipeline.core.errors import InputError
from kanon_pipeline.sources.folders.listing import shown
from kanon_pipeline.storage.location import Location


@dataclass
class Member:
    location: Location
    label: str  # for messages: a partition's value is a cell value, and is left out
    keys: dict[str, str | None]
    names: list[str] = field(default_factory=list)

    @classmethod
    def all_of(cls, root: Location, names: Sequence[str]) -> list[Self]:
        if list(names) == [""]:
            return [cls(root, str(root), {})]
        members = []
        for i, name in enumerate(names, 1):
            pairs = (folder.partition("=") for folder in name.split("/")[:-1])
            keys = {unquote(key): _value(unquote(value)) for key, sign, value in pairs if sign}
            place = f" (file {i} of {len(names)} in name order)" if keys else ""
            members.append(cls(root / name, shown(name) + place, keys))
        return members


def _value(text: str) -> str | None:
    return None if text == "__HIVE_DEFAULT_PARTITION__" else text


def merged_names(files: Sequence[Member]) -> list[str]:
    """Every file's columns, led by those of the widest. A repeat within a file stays a repeat."""
    for file in files:
        if len(set(file.names)) < len(file.names):
            return file.names
    widest = max(files, key=lambda file: len(file.names)).names
    rest = (name for file in files for name in (*file.names, *file.keys))
    names = list(dict.fromkeys([*widest, *rest]))
    _refuse_respelt(names, files)
    return names


def _refuse_respelt(names: list[str], files: Sequence[Member]) -> None:
    """One column under two spellings would get a role under one, and slip by under the other."""
    spellings: dict[str, list[str]] = {}
    for name in names:
        letters = re.sub(r"[\W_]", "", normalize("NFKC", name).casefold())
        spellings.setdefault(letters or name, []).append(name)
    for first, second in (pair for alike in spellings.values() for pair in combinations(alike, 2)):
        ours, theirs = (
            [f.label for f in files if name in (*f.names, *f.keys)] for name in (first, second)
        )
        if set(ours).isdisjoint(theirs):
            raise InputError(
                f"{ours[0]} has a column {first!r}, where {theirs[0]} has {second!r}. Rewrite "
                "the files with one spelling."
            )
